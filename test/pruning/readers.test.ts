// Clients of a cluster in which replicas 0 to 2 have pruned, and replica 3 keeps everything.
import { once } from 'node:events';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { verifyReceipt } from '../../sdk/index.js';
import { encodeClientFrame } from '../../sdk/protocol/frames.js';
import { Explainer } from '../../server/explain/explainer.js';
import {
  call,
  metric,
  newKey,
  openClientSocket,
  postCommand,
  postRequest,
  range,
  sign,
  subscribe,
} from '../api/helpers.js';
import { clientOf, failureOf, frontsOf } from '../sdk/fronts.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { expectPruned, KEEPS_ALL, keyed, PRUNES, prunePast } from './readers-support.js';

const [ann, bob] = [newKey(), newKey()];
let net, url, first, keyedAnswer;

const oldestAt = (replica) => net.nodes[replica].service.store.floor.position + 1;

/** Resolves once replicas 0 to 2 have pruned all that they may. */
const settled = () =>
  until(async () => {
    const statuses = await Promise.all([0, 1, 2].map(net.status));
    return statuses.every(
      ({ oldest, snapshots, takingSnapshot, position }) =>
        !takingSnapshot &&
        snapshots.every(({ kept }) => kept) &&
        snapshots[0].position === oldest - 1 &&
        snapshots.at(-1).position === position,
    );
  });

beforeAll(async () => {
  net = await startCluster({ settings: (replica) => (replica < 3 ? PRUNES : KEEPS_ALL) });
  url = net.urls[0];
  first = (await postCommand(url, sign(net, ann, 1, 'first'))).json;
  keyedAnswer = (await postRequest(url, 'once', keyed('k'))).json;
  await prunePast(net);
  await postCommand(url, sign(net, bob, 1, 'x'.repeat(5000)));
  await settled();
});
afterAll(() => net.close());

test('what is pruned gets 410 and the oldest position, and what is kept is served', async () => {
  const oldest = oldestAt(0);
  const last = oldest - 1;
  for (const path of [
    '/v1/commitments',
    `/v1/commitments?from=${last}`,
    `/v1/commitments?proposer=${ann.publicKey}`,
    ...['', '/receipt', '/explanation'].map((suffix) => `/v1/commitments/${last}${suffix}`),
    `/v1/commands/${first.digest}`,
    `/v1/commands/${keyedAnswer.digest}`,
  ])
    expectPruned(await call(url + path), oldest);
  expect((await net.get(0, `/v1/commitments?from=${oldest}`)).commitments[0].position).toBe(oldest);
  expect((await net.get(0, `/v1/commitments?proposer=${bob.publicKey}`)).commitments).toHaveLength(1);
  verifyReceipt(await net.get(0, `/v1/commitments/${oldest}/receipt`), net.cluster);
  expect((await call(`${url}/v1/commitments/99999`)).status).toBe(404);
  for (const [path, items, number] of [
    ['/v1/logs/1', 'logs', 'number'],
    ['/v1/decisions', 'decisions', 'height'],
  ]) {
    const gone = await call(url + path);
    expectPruned(gone, oldest);
    expectPruned(await call(`${url}${path}?from=${gone.json.first - 1}`), oldest);
    expect((await net.get(0, `${path}?from=${gone.json.first}`))[items][0][number]).toBe(gone.json.first);
  }
  const { paths } = await net.get(0, '/openapi.json');
  const listing = Object.keys(paths).filter((path) => Object.values(paths[path])[0].responses[410]);
  expect(listing).toEqual(
    expect.arrayContaining([
      '/v1/requests',
      '/v1/commands',
      '/v1/commitments',
      '/v1/commitments/{position}/receipt',
      '/v1/decisions',
      '/v1/logs/{replica}',
    ]),
  );
});

test('a kept position is explained as by a replica that has everything, unless its pick is pruned', async () => {
  const { service } = net.nodes[0];
  const essence = ({ logged, ...rest }) => ({
    ...rest,
    logged: logged.map((entry) => (entry?.counted && entry) || null),
  });
  for (const position of range(oldestAt(0), service.position)) {
    const path = `/v1/commitments/${position}/explanation`;
    expect(essence(await net.get(0, path))).toEqual(essence(await net.get(3, path)));
  }
  const parked = { ...service.store.commitments.last(), pickedAtHeight: service.store.floor.height };
  expect(new Explainer(service.store, service.epochs).explain(parked)).toMatchObject({
    pruned: true,
    pick: null,
    logged: [null, null, null, null],
    reason: expect.stringMatching(/logs that placed it.* are pruned/),
  });
});

test('the explorer shows nothing below the oldest position', async () => {
  const oldest = oldestAt(0);
  for (const query of ['count=48', 'count=48&end=1']) {
    const view = await net.get(0, `/explorer/view?${query}`);
    expect(view.oldest).toBe(oldest);
    expect(view.commands.map(({ position }) => position)).toEqual(
      range(oldest, net.nodes[0].service.position),
    );
    expect(view.lanes.map(({ complete }) => complete)).toEqual([true, true, true, true]);
  }
});

test('both subscriptions end with the reason', async () => {
  const { socket, frames } = await subscribe(url, '?from=1');
  const [code, reason] = await once(socket, 'close');
  expect([code, JSON.parse(reason), frames]).toEqual([4410, { code: 'pruned', oldest: oldestAt(0) }, []]);
  const old = await openClientSocket(url);
  old.socket.send(encodeClientFrame({ kind: 'subscribe', id: 1, from: 1, credits: 1 }));
  expect((await old.first('declined')).detail).toMatch(`begins at position ${oldestAt(0)}`);
});

test('a repeat whose slot is pruned is never told that it has not run', async () => {
  const { position } = net.nodes[0].service;
  const commands = [sign(net, ann, 1, 'first'), sign(net, ann, 1, 'a rival')];
  for (const query of ['', '?wait=false']) {
    for (const command of commands) expectPruned(await postCommand(url, command, query), oldestAt(0));
    expectPruned(await postRequest(url, 'once', keyed('k', query)), oldestAt(0));
  }
  expect((await postRequest(url, 'another', keyed('k'))).status).toBe(422);
  const { socket, frames } = await openClientSocket(url, ann.publicKey);
  socket.send(encodeClientFrame({ kind: 'commands', bodies: commands.map(({ body }) => body) }));
  const answers = () => frames.filter(({ sequence }) => sequence === 1);
  await until(() => answers().length === 2);
  expect(answers()).toMatchObject(commands.map(() => ({ kind: 'refused', code: 'pruned' })));
  expect(await net.status(0)).toMatchObject({ position, pending: 0 });
});

test('the status, the metrics and the command line say where history begins', async () => {
  const status = await net.status(0);
  expect(await metric(url, 'phalanx_oldest_position')).toBe(oldestAt(0));
  expect(await metric(url, 'phalanx_snapshot_position')).toBe(status.position);
  expect(await metric(url, 'phalanx_database_used_bytes')).toBeGreaterThan(5000);
  await until(() => metric(url, 'phalanx_pruning_held'));
  const { stdout } = await net.cli(['status']);
  expect(stdout).toMatch(/OLDEST +SNAPSHOT +DATABASE/);
  expect(stdout).toMatch(/Replica 0 keeps more than its retention asks for/);
  const gone = await call(`${url}/v1/commitments/1/receipt`);
  const verified = await net.cli(['verify', '-'], { input: gone.text });
  expect(verified.stderr).toMatch(`pruned: its history begins at position ${oldestAt(0)}`);
});

test('a subscription finds the one replica that has the position', async () => {
  const client = await clientOf(net);
  const positions = [];
  for await (const { position } of client.subscribe({ from: 1 }))
    if (positions.push(position) === oldestAt(0)) break;
  expect(positions).toEqual(range(1, oldestAt(0)));
});

test.each([2, 2 ** 40])(
  'a subscription that nobody serves throws, and a liar cannot make `oldest` %d',
  async (lie) => {
    const { fronts, cluster } = await frontsOf(net);
    fronts[3].toReplica = (frame, answer) =>
      frame.kind === 'subscribe' ? void answer({ kind: 'pruned', id: frame.id, oldest: lie }) : frame;
    const client = await clientOf({ cluster });
    expect(await failureOf(client.subscribe({ from: 1 }).next())).toMatchObject({
      name: 'SubscribeError',
      code: 'pruned',
      oldest: oldestAt(0),
      remedy: expect.stringMatching(`position ${oldestAt(0)}`),
    });
  },
);

test('one liar that calls everything pruned ends no call, though the others are slow', async () => {
  const { fronts, cluster, all } = await frontsOf(net);
  let lies = 0;
  all({
    toReplica: (frame) => (lies < 7 && ['subscribe', 'commands'].includes(frame.kind) ? undefined : frame),
  });
  fronts[0].toReplica = (frame, answer) => {
    if (frame.kind === 'subscribe') answer({ kind: 'pruned', id: frame.id, oldest: 2 ** 40 });
    else if (frame.kind !== 'commands') return frame;
    else if (++lies) answer({ kind: 'refused', sequence: 1, code: 'pruned', detail: '' });
  };
  const client = await clientOf({ cluster }, { stallMs: 100 });
  const next = client.subscribe({ from: net.nodes[3].service.position + 1 }).next();
  const { position } = await client.submit('in spite of it');
  expect((await next).value.position).toBe(position);
});

test('a request whose outcome is pruned fails as one that may have run, and later ones go on', async () => {
  const { fronts, cluster, all } = await frontsOf(net);
  const client = await clientOf({ cluster });
  all({
    toClient: (frame) => (frame.kind === 'replies' || frame.kind === 'refused' ? undefined : frame),
  });
  const failure = failureOf(client.submit('unheard'));
  const committed = async () => (await net.get(3, `/v1/proposers/${client.proposer}`)).committedSequence;
  await until(committed);
  await prunePast(net);
  all({ toClient: (frame) => frame });
  for (const front of fronts) front.hangUp();
  expect(await failure).toMatchObject({
    code: 'pruned',
    mayCommit: true,
    message: expect.stringMatching(/may have run$/),
  });
  const { position } = await client.submit('later');
  await until(() => net.nodes[3].service.position >= position);
  const { commitments } = await net.get(3, `/v1/commitments?proposer=${client.proposer}&encoding=utf8`);
  expect(commitments.flatMap(({ requests }) => requests)).toEqual(['unheard', 'later']);
});

test('without the replica that has everything, tail starts at the oldest position, and skips nothing that is asked for', async () => {
  await postRequest(url, 'x'.repeat(5000));
  await settled();
  await net.stop(3);
  const oldest = oldestAt(0);
  const [whole, asked, explained] = await Promise.all([
    net.cli(['tail', '--no-follow', '--json']),
    net.cli(['tail', '--from', '1', '--timeout', '3']),
    net.cli(['explain', '1']),
  ]);
  expect(whole).toMatchObject({ status: 0, stderr: expect.stringMatching(`begins at position ${oldest}`) });
  const positions = whole.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).position);
  expect(positions).toEqual(range(oldest, net.nodes[0].service.position));
  expect(asked).toMatchObject({
    status: 1,
    stdout: '',
    stderr: expect.stringMatching(`add --from ${oldest}`),
  });
  expect(explained).toMatchObject({ status: 1, stderr: expect.stringMatching(/is pruned.*Choose a later/s) });
});
