// One bit is flipped in each kind of stored record of a running replica. The tests share one cluster, in order.
import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { connect } from '../../sdk/index.js';
import { inspectCopy } from '../../server/storage/copies.js';
import { until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';

let net;
const order = (body) =>
  fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body, headers: { 'idempotency-key': body } });
const database = (replica) => join(net.folder(replica), 'replica.db');

beforeAll(async () => {
  net = await startCluster({ application: 'kv' });
  for (const body of ['one', 'two', 'three']) await order(body);
  await until(() => net.nodes.every(({ service }) => service.receiptPosition === 3));
});
afterAll(() => net.close());

/** Flips a bit until the test ends. */
async function flip(table, column, where, at = -1) {
  const toggle = () =>
    net.nodes[0].service.transact(() => {
      const { database } = net.nodes[0].service.store;
      let value = database.prepare(`SELECT ${column} FROM ${table} WHERE ${where}`).pluck().get();
      if (typeof value === 'number') value += value % 2 ? -1 : 1;
      else value[(at + value.length) % value.length] ^= 1;
      database.prepare(`UPDATE ${table} SET ${column} = ? WHERE ${where}`).run(value);
    });
  await toggle();
  onTestFinished(toggle);
}

const BODY = ['commands', 'body', 'id = (SELECT command FROM commitments WHERE position = 2)'];
const LOG = 'author = 0 AND number = 1';

test.each([
  ['position 2', '/v1/commitments/2', BODY],
  ...['results', 'timestamp', 'path', 'digest', 'proposer', 'chain'].map((column) => [
    'position 2',
    '/v1/commitments?from=2',
    ['commitments', column, 'position = 2'],
  ]),
  ['the checkpoint of position 2', '/v1/commitments/2/receipt', ['checkpoints', 'root', 'first = 2']],
  ['the checkpoint of position 2', '/v1/commitments/2/receipt', ['checkpoints', 'signatures', 'first = 2']],
  ['log 1 of replica 0', '/v1/logs/0', ['logs', 'content', LOG, 60]],
  ['decision 1', '/v1/decisions', ['decisions', 'proof', 'height = 1', 7]],
])('%s is neither served at %s nor copied, with %j flipped', async (what, path, where) => {
  await flip(...where);
  expect(await net.get(0, path)).toMatchObject({ code: 'damaged', detail: expect.stringContaining(what) });
  expect((await net.status(0)).damaged).toContain(what);
  expect(() => inspectCopy(database(0), net.cluster)).toThrow(`${what} is damaged`);
});

test.each([
  ['position 2', [...BODY, 0]],
  ['log 1 of replica 0', ['logs', 'proof', LOG]],
])('a copy is refused for a bad signature in %s', async (what, where) => {
  expect(inspectCopy(database(0), net.cluster)).toBe(3);
  await flip(...where);
  expect(() => inspectCopy(database(0), net.cluster)).toThrow(`${what} is damaged`);
});

test('backup and status name the damage, a subscription ends with it, and the SDK reads on elsewhere', async () => {
  await flip(...BODY);
  const copy = join(net.directory, 'copy.db');
  expect(await runCli(['backup', net.folder(0), copy])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`position 2 is damaged in ${database(0)}`),
  });
  expect(existsSync(copy)).toBe(false);

  const socket = new WebSocket(`${net.urls[0].replace('http', 'ws')}/v1/subscribe?from=1`);
  const positions = [];
  socket.on('message', (frame) => positions.push(JSON.parse(frame).position));
  const [code, reason] = await once(socket, 'close');
  expect([positions, code, String(reason)]).toEqual([[1], 1011, expect.stringContaining('position 2')]);
  expect((await net.cli(['status'])).stdout).toMatch(/Replica 0 has damaged records.*position 2/);

  const client = await connect({ cluster: net.cluster });
  onTestFinished(() => client.close());
  for await (const { position } of client.subscribe({ from: 1 })) if (position === 3) break;
});

test('a repeated request, and a peer that fetches the whole history, do not stop a damaged replica', async () => {
  await flip('commitments', 'timestamp', 'position = 2');
  await flip(...BODY);
  await flip('logs', 'content', LOG, 60);
  await flip('decisions', 'proof', 'height = 1', 7);
  expect(await (await order('two')).json()).toMatchObject({ code: 'damaged' });
  await net.stop(3);
  rmSync(database(3));
  await net.start(3, { recover: true });
  await until(async () => (await net.status(3)).position === 3);
  expect((await order('four')).status).toBe(200);
  expect(net.failures).toEqual([]);
});

test('a replica does not start on a damaged pending command', async () => {
  const alone = await startCluster({ only: [0] });
  onTestFinished(alone.close);
  await fetch(`${alone.urls[0]}/v1/requests?wait=false`, { method: 'POST', body: 'pay 1000' });
  const { service } = alone.nodes[0];
  await service.transact(() =>
    service.store.database.exec(
      "UPDATE commands SET body = CAST(substr(body, 1, length(body) - 4) || '9000' AS BLOB)",
    ),
  );
  await alone.stop(0);
  await expect(alone.start(0)).rejects.toThrow('pending command number 1 is damaged');
});
