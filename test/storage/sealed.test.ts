// An operator's tools on a history with every verdict. The tests share one cluster, in order.
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { inspectCopy } from '../../server/storage/copies.js';
import { postRequest } from '../api/helpers.js';
import { until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { startCluster, withProcesses } from '../support/cluster.js';
import { commitEachVerdict, put } from './sealed-history.js';

let net;
const database = (replica) => join(net.folder(replica), 'replica.db');
const historyOf = (replica) => net.get(replica, '/v1/commitments');
const votes = (replica) =>
  until(async () => {
    const { ready, abstaining } = await net.status(replica);
    return ready && !abstaining;
  });

beforeAll(async () => {
  net = await startCluster({ application: 'kv' });
  await commitEachVerdict(net);
});
afterAll(() => net.close());

/** Changes replica 0's evidence until the test ends. */
async function damage(sql) {
  const { service } = net.nodes[0];
  const run = (text) => service.transact(() => service.store.database.exec(text));
  await run(`CREATE TEMP TABLE kept AS SELECT * FROM evidence; ${sql}`);
  onTestFinished(() =>
    run(
      'DELETE FROM evidence WHERE position < 7; INSERT OR IGNORE INTO evidence SELECT * FROM kept; DELETE FROM evidence WHERE position > 7; DROP TABLE kept',
    ),
  );
}

const spoil = (position) =>
  `UPDATE evidence SET evidence = CAST(substr(evidence, 1, length(evidence) - 8) || zeroblob(8) AS BLOB) WHERE position = ${position}`;
const copyRow = (from, to) =>
  `INSERT OR REPLACE INTO evidence SELECT ${to}, evidence FROM evidence WHERE position = ${from}`;

test('status and inspect show the terms', async () => {
  expect(await net.status(0)).toMatchObject({ strategy: 'anchor-high', sealing: 'allowed' });
  expect((await net.cli(['status'])).stdout).toContain('Strategy anchor-high, sealing allowed');
  expect((await net.cli(['inspect'])).stdout).toMatch(/strategy +anchor-high\nsealing +allowed/);
});

test.each([
  ['a changed seed', spoil(2), 'the evidence of position 2'],
  ['a changed complaint', spoil(3), 'the evidence of position 3'],
  ['a changed share', spoil(4), 'the evidence of position 4'],
  ['a cut row', "UPDATE evidence SET evidence = x'02' WHERE position = 2", 'the evidence of position 2'],
  ['a lost row', 'DELETE FROM evidence WHERE position = 3', 'the evidence of position 3'],
  ['a seed for a void command', copyRow(2, 4), 'the evidence of position 4'],
  ['a row for a stale command', copyRow(2, 6), 'the table of evidence'],
  ['a row past the end', copyRow(2, 9), 'the table of evidence'],
])('a copy is refused for %s', async (_, sql, what) => {
  expect(inspectCopy(database(0), net.cluster)).toBe(6);
  await damage(sql);
  expect(() => inspectCopy(database(0), net.cluster)).toThrow(`${what} is damaged`);
});

test('damaged evidence fails a backup, and stops neither its replica nor one that catches up', async () => {
  await damage(
    [spoil(2), spoil(3), "UPDATE evidence SET evidence = x'' WHERE position = 4", copyRow(3, 7)].join(';'),
  );
  const copy = join(net.directory, 'damaged.db');
  expect(await runCli(['backup', net.folder(0), copy])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('the evidence of position 2 is damaged'),
  });
  expect(existsSync(copy)).toBe(false);

  await net.stop(3);
  rmSync(database(3));
  await net.start(3, { recover: true });
  const { json } = await postRequest(net.urls[0], put('size', '1'), { query: '?sealed=true' });
  expect(json).toMatchObject({ position: 7, sealed: { verdict: 'open' } });
  await until(() => net.nodes[3].service.receiptPosition === 7);
  expect(await historyOf(3)).toEqual(await historyOf(0));
  expect(inspectCopy(database(3), net.cluster)).toBe(7);
  expect(net.failures).toEqual([]);
  await votes(3);
});

test('a backup restores, and the replica opens what was sealed since', async () => {
  const copy = join(net.directory, 'copy.db');
  expect((await runCli(['backup', net.folder(1), copy])).stdout).toContain('up to position 7');
  await postRequest(net.urls[0], put('size', '2'), { query: '?sealed=true' });
  await net.stop(1);
  expect((await runCli(['restore', net.folder(1), copy])).status).toBe(0);
  await net.start(1);
  await until(() => net.nodes[1].service.receiptPosition === 8);
  expect(await historyOf(1)).toEqual(await historyOf(0));
});

test('--re-execute gives the same history and state, with no peer and no evidence', async () => {
  const before = await historyOf(0);
  const { service } = net.nodes[0];
  await service.transact(() => service.store.database.exec('DELETE FROM evidence'));
  for (const replica of [0, 1, 2, 3]) await net.stop(replica);
  const alone = withProcesses(net);
  onTestFinished(() => alone.kill(0));
  await alone.start(0, ['--re-execute']);
  expect(await historyOf(0)).toEqual(before);
  const query = { method: 'POST', body: '{"op":"get","key":"colour"}' };
  const { result } = await (await fetch(`${net.urls[0]}/v1/query?encoding=utf8`, query)).json();
  expect(result).toBe('{"value":"red"}');
});
