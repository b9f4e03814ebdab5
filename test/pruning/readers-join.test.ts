// Clients of a running replica that misses its own commands' commits, while the others prune them.
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { encodeClientFrame } from '../../sdk/protocol/frames.js';
import { ABOUT_SNAPSHOTS } from '../../server/replica/messages.js';
import { decodeSnapshotMessage } from '../../server/snapshots/messages.js';
import { OutboxTable } from '../../server/storage/outbox.js';
import {
  call,
  metric,
  newKey,
  openClientSocket,
  postCommand,
  postRequest,
  sign,
  subscribe,
} from '../api/helpers.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { prepareEpoch } from '../support/epochs.js';
import { expectPruned, keyed, PRUNES, prunePast } from './readers-support.js';

/** Replica 3 still sends. `hear` says which messages reach it from then on. */
async function withDeafReplica(options = {}) {
  const net = await startCluster({ settings: PRUNES, ...options });
  onTestFinished(() => net.close());
  const { core } = net.nodes[3].service;
  const receive = core.receive.bind(core);
  const hear = (isHeard) => {
    core.receive = (from, bytes, now) => isHeard(bytes) && receive(from, bytes, now);
  };
  hear(() => false);
  return { net, hear, url: net.urls[3] };
}

/** Resolves with the gateway's key, once its first command has run at the others. */
async function gatewayCommitted(net) {
  const { database, integrity } = net.nodes[3].service.store;
  const { proposer } = await until(() => new OutboxTable(database, integrity).all()[0]);
  await until(() => sequenceOf(net, proposer));
  return proposer;
}

const sequenceOf = async (net, proposer) => (await net.get(0, `/v1/proposers/${proposer}`)).committedSequence;

async function switchWithout3(net, change) {
  const { apply, file } = await prepareEpoch(net, change);
  const applied = apply();
  await until(() => [0, 1, 2].every((i) => net.nodes[i].service.cluster.epochId === file.epochId));
  return { applied };
}

test('a join shows its progress, and then ends the waits and subscriptions that it has overtaken', async () => {
  const { net, hear, url } = await withDeafReplica({ application: 'kv' });
  const command = sign(net, newKey(), 1, 'signed');
  const waits = [postRequest(url, 'once', keyed('k')), postCommand(url, command)];
  await postCommand(net.urls[0], command);
  const live = await subscribe(url);
  const closed = once(live.socket, 'close');
  const sdk = await openClientSocket(url);
  sdk.socket.send(encodeClientFrame({ kind: 'subscribe', id: 1, from: 1, credits: 1 }));
  const proposer = await gatewayCommitted(net);
  await prunePast(net);

  hear((bytes) => bytes[0] === ABOUT_SNAPSHOTS && decodeSnapshotMessage(bytes).kind !== 'piece');
  await until(async () => (await net.status(3)).joining?.snapshot);
  expect(await metric(url, 'phalanx_joining')).toBe(1);
  expect(await metric(url, 'phalanx_join_size_bytes')).toBeGreaterThan(0);
  const unready = { status: 503, code: 'recovering', detail: expect.stringMatching(/snapshot/) };
  expect((await call(`${url}/readyz`)).json).toMatchObject(unready);
  expect((await call(`${url}/v1/query`, { body: '{"op":"get","key":"a"}' })).json).toMatchObject(unready);
  const query = { kind: 'query', nonce: '00'.repeat(16), request: Buffer.from('{"op":"get","key":"a"}') };
  sdk.socket.send(encodeClientFrame({ ...query, id: 2, leastPosition: 0 }));
  expect(await sdk.first('declined')).toMatchObject({ id: 2, detail: expect.stringMatching(/snapshot/) });
  expect((await net.cli(['status'])).stdout).toMatch(
    /joining.*Replica 3 needs a snapshot, since its peers have pruned.* 0% of/s,
  );

  hear(() => true);
  for (const answer of await Promise.all(waits)) expectPruned(answer);
  const [code, reason] = await closed;
  expect([code, JSON.parse(reason).code, live.positions()]).toEqual([4410, 'pruned', []]);
  expect((await until(() => sdk.frames.find(({ id }) => id === 1))).detail).toMatch(/position 1 is pruned/);
  sdk.socket.send(
    encodeClientFrame({ ...query, id: 3, leastPosition: net.nodes[3].service.store.floor.position }),
  );
  await sdk.first('answer');
  expectPruned(await postRequest(url, 'once', keyed('k')));
  expect((await postRequest(url, 'next')).status).toBe(200);
  await until(async () => (await sequenceOf(net, proposer)) === 2);
  expect((await call(`${url}/readyz`)).status).toBe(200);
});

test('a sealed request that ran while its replica missed a cut is not sealed and sent again', async () => {
  const { net, hear, url } = await withDeafReplica();
  const waiting = postRequest(url, 'once', keyed('k', '?sealed=true'));
  const proposer = await gatewayCommitted(net);
  const { applied } = await switchWithout3(net, { strategy: 'timestamp' });
  await prunePast(net);
  hear(() => true);
  await applied;
  expectPruned(await waiting);
  expectPruned(await postRequest(url, 'once', keyed('k', '?sealed=true')));
  for (const path of ['/v1/logs/0?from=1000', '/v1/decisions?from=1000'])
    expectPruned(await call(url + path));
  const { position } = (await postRequest(url, 'next')).json;
  expect(await net.get(3, `/v1/commitments/${position}`)).toMatchObject({ proposer, sequence: 2 });
});

test('nor does a leaver send it again, when the members can no longer say what became of it', async () => {
  const { net, hear, url } = await withDeafReplica();
  const { service } = net.nodes[3];
  let isRetired = false;
  service.on('epochs', ({ kind }) => {
    isRetired ||= kind === 'retired';
  });
  await postRequest(url, 'once', { query: '?sealed=true&wait=false' });
  const proposer = await gatewayCommitted(net);
  const { applied } = await switchWithout3(net, { remove: [3], add: 1 });
  await applied;
  await prunePast(net);
  // It would replay from the newcomer, which keeps all.
  await net.stop(4);
  hear(() => true);
  await until(() => isRetired, 30_000);
  expect(service.position).toBe(0);
  expect(await net.get(0, `/v1/proposers/${proposer}`)).toMatchObject({
    committedSequence: 1,
    nextSequence: 2,
  });
});

test('a leaver that missed its cut sends a stale request again only once, also if it is started again', async () => {
  const { net, hear, url } = await withDeafReplica();
  const { service, mesh, retirement } = net.nodes[3];
  mesh.send = () => {};
  await postRequest(url, 'once', { query: '?sealed=true&wait=false' });
  const [{ proposer }] = new OutboxTable(service.store.database, service.store.integrity).all();
  await (await switchWithout3(net, { remove: [3], add: 1 })).applied;
  await prunePast(net);
  // It would replay from the newcomer, which keeps all.
  await net.stop(4);
  delete mesh.send;
  hear(() => true);
  await retirement;
  await until(async () => (await sequenceOf(net, proposer)) === 2);
  await net.stop(3);
  await (await net.start(3)).retirement;
  expect(net.nodes[3].service.position).toBe(0);
  expect(await net.get(0, `/v1/proposers/${proposer}`)).toMatchObject({ nextSequence: 3 });
});
