import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { decodeReplicaFrame, encodeClientFrame } from '../../sdk/protocol/frames.js';
import { FairQueue } from '../../server/api/scheduling/fair-queue.js';
import { keyValueStore } from '../../server/execution/key-value.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, prepareEpoch, QUICK } from '../support/epochs.js';
import {
  call,
  clusterWith,
  expectProblem,
  metric,
  newKey,
  openClientSocket as open,
  postCommand,
  postRequest,
  range,
  sign,
  subscribe,
} from './helpers.js';

const SMALL_QUOTA = { maxBufferedBytes: 2_000_000, addressShare: 0.5 };

const query = (id, leastPosition, request = Buffer.from('{"op":"get","key":"a"}')) =>
  encodeClientFrame({ kind: 'query', id, nonce: '00'.repeat(16), leastPosition, request });

test.each([
  ['unfinished frames', (socket) => socket.send(Buffer.alloc(700_000), { fin: false })],
  ['waiting queries', (socket) => socket.send(query(1, 1e9, Buffer.alloc(700_000)))],
])("%s of an address's sockets share one quota, and give it back", async (_, hold) => {
  const [url] = (await clusterWith(SMALL_QUOTA, { only: [0] })).urls;
  const sockets = (await Promise.all([open(url), open(url)])).map(({ socket }) => socket);
  sockets.forEach(hold);
  await until(() => sockets.some(({ readyState }) => readyState === WebSocket.CLOSED));
  expect(await metric(url, 'phalanx_refusals_total{reason="too-many-requests"}')).toBe(1);
  for (const socket of sockets) socket.terminate();
  const body = Buffer.alloc(999_000);
  await until(async () => (await postRequest(url, body, { query: '?wait=false' })).status === 202);
});

test('tiny frames that are not read count for more than their bytes', async () => {
  const net = await clusterWith(SMALL_QUOTA, { only: [0] });
  const { socket } = await open(net.urls[0]);
  const [serverEnd] = net.nodes[0].api.websocketServer.clients;
  // As when the kernel's buffers are full.
  serverEnd._socket.cork();
  for (const id of range(1, 4000)) socket.send(encodeClientFrame({ kind: 'ask-position', id }));
  await until(() => serverEnd.readyState !== WebSocket.OPEN);
  expect(serverEnd.bufferedAmount).toBeLessThan(2000 * 15);
});

test('subscribers that do not read are dropped once they fill the quota', async () => {
  const net = await clusterWith(SMALL_QUOTA, { only: [0, 1, 2] });
  for (const _ of range(1, 3)) await subscribe(net.urls[1], '?encoding=utf8');
  for (const serverEnd of net.nodes[1].api.websocketServer.clients) serverEnd._socket.cork();
  await postRequest(net.urls[0], Buffer.alloc(100_000, 1));
  await until(async () => (await metric(net.urls[1], 'phalanx_api_subscriptions')) === 1);
});

test('a query whose position does not come is declined', async () => {
  const { socket, first } = await open((await clusterWith({}, { only: [0] })).urls[0]);
  socket.send(query(7, 1e9));
  expect(await first('declined')).toMatchObject({ id: 7, detail: expect.stringContaining('not reached') });
});

test('queries over HTTP and the socket share one budget of time', async () => {
  const [url] = (await clusterWith({}, { application: 'kv', only: [0] })).urls;
  const { socket, first } = await open(url);
  const now = performance.now.bind(performance);
  onTestFinished(() => void vi.restoreAllMocks());
  // The query seems to take a minute.
  vi.spyOn(keyValueStore, 'query').mockImplementationOnce(() => {
    vi.spyOn(performance, 'now').mockImplementation(() => now() + 60_000);
  });
  const ask = () => call(`${url}/v1/query`, { body: 'x' });
  expect((await ask()).status).toBe(200);
  expectProblem(await ask(), 429, 'too-many-requests', /no more time for queries/);
  socket.send(query(1, 0));
  expect((await first('declined')).detail).toContain('no more time for queries');
});

test('each version of the socket hears what it can read about epochs, and a learner signs nothing', async () => {
  const net = await startCluster({ settings: QUICK });
  onTestFinished(() => net.close());
  const key = newKey();
  async function openSince(replica, epoch, epochId) {
    const socket = new WebSocket(`${net.urls[replica].replace('http', 'ws')}/v1/client`);
    onTestFinished(() => socket.terminate());
    const frames = [];
    socket.on('message', (bytes) => frames.push(decodeReplicaFrame(bytes, 2))).on('error', () => {});
    await once(socket, 'open');
    socket.send(encodeClientFrame({ kind: 'hello', version: 2, proposer: key.publicKey }));
    socket.send(encodeClientFrame({ kind: 'since', epoch, epochId }));
    const first = (kind) => until(() => frames.find((frame) => frame.kind === kind));
    await first('welcome');
    return { socket, frames, first };
  }
  const kindsOf = ({ frames }) => frames.map(({ kind }) => kind).filter((kind) => kind !== 'position');
  const send = ({ socket }, { body }) => socket.send(encodeClientFrame({ kind: 'commands', bodies: [body] }));

  const [old, current] = [await open(net.urls[0], key.publicKey), await openSince(0, 0, net.cluster.id)];
  const large = sign(net, key, 1, 'x'.repeat(500));
  await postCommand(net.urls[0], large);
  const { epochs } = await changeEpoch(net, { limits: { requestBytes: 400 } });
  const { apply } = await prepareEpoch(net, { add: 1 });
  await until(
    () => net.nodes[4].service.cluster.epoch === 1 && net.nodes[4].service.core.plans.all.length > 0,
  );

  const push = vi.spyOn(FairQueue.prototype, 'push');
  onTestFinished(() => push.mockRestore());
  const learner = await openSince(4, 0, net.cluster.id);
  expect(push.mock.contexts.filter(({ limit }) => limit?.share === 1 / 3)).toHaveLength(2);
  expect(await learner.first('welcome')).toMatchObject({ replica: undefined });
  expect(await (await open(net.urls[4])).first('welcome')).toMatchObject({ replica: 255 });
  expect(kindsOf(await openSince(4, 1, epochs.newest.epochId))).toEqual(['plan', 'welcome']);
  expect(kindsOf(await openSince(4, 0, 'ab'.repeat(32)))).toEqual(['welcome']);

  // The new limit does not hide that it has committed.
  for (const client of [learner, old]) send(client, large);
  expect((await learner.first('receipt')).signatures).toHaveLength(2);
  await until(() => kindsOf(old).length === 3);
  const { position } = (await postCommand(net.urls[0], sign(net, key, 2, 'y'))).json;
  await until(() => net.nodes[4].service.position === position);
  send(learner, sign(net, key, 2, 'rival'));
  await learner.first('refused');
  learner.socket.send(query(1, 0));
  await learner.first('declined');
  await apply();
  expect(await learner.first('entered')).toEqual({ kind: 'entered', epoch: 2, nextSequence: 3 });
  await until(() => current.frames.some(({ kind, epoch }) => kind === 'entered' && epoch === 2));

  expect(kindsOf(learner)).toEqual([
    'link',
    'plan',
    'welcome',
    'receipt',
    'refused',
    'declined',
    'link',
    'entered',
  ]);
  expect(kindsOf(current)).toEqual([
    'welcome',
    'replies',
    'plan',
    'link',
    'entered',
    'plan',
    'replies',
    'link',
    'entered',
  ]);
  expect(kindsOf(old)).toEqual(['welcome', 'replies', 'replies', 'replies']);
});

test("a page of version 1 waits for signatures by the first file's keys", async () => {
  const net = await startCluster({ settings: QUICK });
  onTestFinished(() => net.close());
  await changeEpoch(net, { add: 1 });
  const { position } = (await postRequest(net.urls[0], 'x')).json;
  const { service } = net.nodes[0];
  const signedBy = (...numbers) => ({
    ...service.receipts.at(position),
    signatures: numbers.map((replica) => ({ replica, signature: 'ab'.repeat(64) })),
  });
  const { socket, first } = await open(net.urls[0]);
  vi.spyOn(service, 'receipt')
    .mockReturnValueOnce(signedBy(0, 4))
    .mockReturnValueOnce(signedBy(0, 1, 4));
  socket.send(encodeClientFrame({ kind: 'subscribe', id: 1, from: position, credits: 1 }));
  expect((await first('page')).signatures.map(({ replica }) => replica)).toEqual([0, 1, 4]);
});
