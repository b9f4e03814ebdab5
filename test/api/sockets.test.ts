import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { encodeClientFrame } from '../../sdk/protocol/frames.js';
import { keyValueStore } from '../../server/execution/key-value.js';
import { until } from '../support/basics.js';
import {
  call,
  clusterWith,
  expectProblem,
  metric,
  openClientSocket as open,
  postRequest,
  range,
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
