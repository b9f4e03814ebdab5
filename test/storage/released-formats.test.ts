// A cluster folder of each format, as it was first written. Every later version must open it whole.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { signatureOf } from '../../sdk/protocol/command.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { inspectCopy } from '../../server/storage/copies.js';
import { openDatabase } from '../../server/storage/database.js';
import { postCommand, postRequest } from '../api/helpers.js';
import { scratchFolder, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { spawnCluster } from '../support/cluster.js';
import { prepareEpoch } from '../support/epochs.js';
import { put, sealedCommand } from './sealed-history.js';

/** Copies the fixture over a cluster that has not started, and keeps that one's free ports. */
async function openFixture(name) {
  const net = await spawnCluster({ only: [] });
  onTestFinished(() => net.close());
  cpSync(new URL(`../fixtures/${name}`, import.meta.url), net.directory, { recursive: true });
  const cluster = JSON.parse(readFileSync(net.clusterFile, 'utf8'));
  for (const [i, { api, peer }] of net.cluster.replicas.entries())
    Object.assign(cluster.replicas[i], { api, peer });
  writeFileSync(net.clusterFile, JSON.stringify(cluster));
  return { ...net, cluster };
}

test('format 1 opens, passes the audit, and goes on ordering', async () => {
  const net = await openFixture('format-1');
  const receiptFile = join(net.directory, 'receipt.json');
  expect((await net.cli(['verify', receiptFile])).status).toBe(0);

  // Alone it can order nothing, so this is what its disk holds.
  await net.start(0);
  expect(await net.status(0)).toMatchObject({ position: 3, open: 2, heldBack: { commands: 1 } });
  const receipt = JSON.parse(readFileSync(receiptFile, 'utf8'));
  expect(await net.get(0, '/v1/commitments/3/receipt')).toEqual(receipt);
  expect((await net.get(0, '/v1/commitments/1?encoding=utf8')).requests).toEqual([
    put('colour', 'green'),
    'not JSON',
  ]);

  await Promise.all([1, 2, 3].map((replica) => net.start(replica)));
  await until(async () => (await net.status(3)).position === 5);
  const post = async (path, init) => (await fetch(net.urls[0] + path, { method: 'POST', ...init })).json();
  const repeat = { headers: { 'idempotency-key': 'fixture' }, body: put('gateway', 'yes') };
  expect(await post('/v1/requests', repeat)).toMatchObject({ position: 3, digest: receipt.digest });

  // Sequence 3 closes the gap before the command that was held back.
  const request = utf8(put('open-3', 'yes'));
  const third = signCommand(net.cluster.id, signingKey(Buffer.alloc(32, 2)), 3, [request]);
  const { proposer, sequence } = third;
  const body = JSON.stringify({
    proposer,
    sequence,
    requests: [request.toString('base64')],
    signature: toHex(signatureOf(third)),
  });
  expect(await post('/v1/commands', { body })).toMatchObject({ position: 6 });
  await until(async () => (await net.status(3)).position === 7);

  const client = await connect({ cluster: net.cluster, key: '01'.repeat(32) });
  onTestFinished(() => client.close());
  expect(await client.submit(put('size', '11'))).toMatchObject({ position: 8 });
  for (const [key, value] of Object.entries({ colour: 'green', size: '11', 'open-4': 'yes' })) {
    const { result } = await client.query(JSON.stringify({ op: 'get', key }));
    expect(JSON.parse(Buffer.from(result).toString())).toMatchObject({ value });
  }
  const audit = await net.cli(['audit', '--json']);
  expect(JSON.parse(audit.stdout)).toMatchObject({ verdict: 'verified' });
});

test('a database of format 1 passes as a backup, and keeps every row when it is migrated', () => {
  const folder = scratchFolder();
  cpSync(new URL('../fixtures/format-1', import.meta.url), folder, { recursive: true });
  const path = join(folder, 'replica-0', 'replica.db');
  const dump = (database) => {
    const tables = database.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").pluck().all();
    const rows = tables.map((name) => [name, database.prepare(`SELECT * FROM ${name}`).all()]);
    const version = database.pragma('user_version', { simple: true });
    database.close();
    return { version, rows: Object.fromEntries(rows) };
  };
  expect(inspectCopy(path, JSON.parse(readFileSync(join(folder, 'cluster.json'), 'utf8')))).toBe(3);
  const [before, after] = [dump(new Sqlite(path)), dump(openDatabase(path))];
  expect(before.version).toBe(1);
  expect(after.version).toBe(4);
  expect(after.rows).toEqual({
    ...before.rows,
    evidence: [],
    early_picks: [],
    abandoned_picks: [],
    links: [],
    cuts: [],
    plans: [],
    outbox: [],
    fates: [],
    proposers: [],
    tally: [
      {
        id: 1,
        folded: 0,
        unweighed_position: 3,
        unweighed_height: before.rows.cursors.at(-1).height,
        old_weight: 0,
      },
    ],
    snapshots: [],
    snapshot_chunks: [],
    snapshot_undo: [],
    staged_state: [],
    staged_proposers: [],
    staged_records: [],
  });
  expect(inspectCopy(path, JSON.parse(readFileSync(join(folder, 'cluster.json'), 'utf8')))).toBe(3);
});

test('format 1 goes on into an epoch with sealing, where its keys hold and its old backup is restored', async () => {
  const net = await openFixture('format-1');
  const backup = join(net.directory, 'released.db');
  cpSync(join(net.folder(0), 'replica.db'), backup);
  await Promise.all([0, 1, 2, 3].map((replica) => net.start(replica, ['--set', 'tuning.listenSeconds=0'])));
  const { file } = await prepareEpoch({ ...net, nodes: [] }, { sealing: 'required' });
  await fetch(`${net.urls[0]}/v1/plans?apply=true`, { method: 'POST', body: file.request });
  await until(async () => (await net.status(0)).epoch === 1);
  const repeat = { headers: { 'idempotency-key': 'fixture' } };
  expect((await postRequest(net.urls[0], put('gateway', 'yes'), repeat)).json.position).toBe(3);

  await net.kill(0);
  await net.cli(['epoch', 'export', '--out', net.clusterFile]);
  expect(await runCli(['restore', net.folder(0), backup])).toMatchObject({ status: 0 });
  await net.start(0);
  await until(async () => (await net.status(0)).ready && (await net.status(0)).epoch === 1);
  expect((await postRequest(net.urls[0], put('after', 'yes'))).json.sealed.verdict).toBe('open');
  expect(await net.get(0, '/v1/cluster')).toEqual(net.cluster);
});

test('format 2 opens, passes the audit, serves its evidence, and opens a command that was pending', async () => {
  const net = await openFixture('format-2');
  const [receipt, commitment] = ['receipt.json', 'commitment.json'].map((name) => join(net.directory, name));
  expect((await net.cli(['verify', receipt, '--commitment', commitment])).status).toBe(0);
  expect(inspectCopy(join(net.folder(0), 'replica.db'), net.cluster)).toBe(7);

  await net.start(0);
  expect(await net.status(0)).toMatchObject({
    strategy: 'anchor-high',
    sealing: 'allowed',
    position: 7,
    heldBack: { commands: 1 },
  });
  expect(await net.get(0, '/v1/commitments/2')).toEqual(JSON.parse(readFileSync(commitment, 'utf8')));

  // Replica 3 has no database in the fixture, so it learns each verdict from the others' evidence.
  await Promise.all([net.start(1), net.start(2), net.start(3, ['--recover'])]);
  const repeat = { query: '?sealed=true', headers: { 'idempotency-key': 'fixture' } };
  const { json } = await postRequest(net.urls[0], put('gateway', 'yes'), repeat);
  expect(json).toMatchObject({ position: 7, sealed: { verdict: 'open' } });
  const first = sealedCommand(net, signingKey(Buffer.alloc(32, 2)), 1, [put('held', 'no')]);
  expect((await postCommand(net.urls[0], first)).json).toMatchObject({ position: 8 });
  await until(async () => (await net.status(3)).receiptPosition === 9);

  const { commitments } = await net.get(3, '/v1/commitments?encoding=utf8');
  expect(commitments.map(({ sealed, requests }) => [sealed?.verdict, ...requests])).toEqual([
    [undefined, put('colour', 'green')],
    ['open', put('colour', 'red'), 'not JSON'],
    ['void'],
    ['void'],
    ['void'],
    ['stale'],
    ['open', put('gateway', 'yes')],
    ['open', put('held', 'no')],
    ['open', put('held', 'yes')],
  ]);
  expect(JSON.parse((await net.cli(['audit', '--json'])).stdout)).toMatchObject({
    verdict: 'verified',
    sealing: { open: 4, void: 3, stale: 1 },
  });
});

test('format 3, which is pruned and past a cut, serves its snapshots and state, and runs no old command again', async () => {
  const net = await openFixture('format-3');
  const receipt = JSON.parse(readFileSync(join(net.directory, 'receipt.json'), 'utf8'));
  // The addresses of epoch 1 are signed, so one replica runs alone, on other ports.
  const [{ api, peer }] = net.cluster.replicas;
  await net.start(0, ['--set', `api.port=${new URL(api).port}`, '--set', `peers.port=${new URL(peer).port}`]);
  const { epoch, oldest, position, snapshots } = await net.status(0);
  expect({ epoch, oldest, position, kept: snapshots.filter(({ kept }) => kept).length }).toEqual({
    epoch: 1,
    oldest: 30,
    position: 31,
    kept: 2,
  });
  expect(inspectCopy(join(net.folder(0), 'replica.db'), net.cluster)).toBe(position);
  expect((await net.get(0, `/v1/commitments/${receipt.position}`)).code).toBe('pruned');
  expect((await net.get(0, `/v1/commitments?from=${oldest}`)).next).toBe(position + 1);

  const first = signCommand(net.cluster.id, signingKey(Buffer.alloc(32, 1)), 1, [
    utf8(put('key 1', 'again')),
  ]);
  expect((await postCommand(net.urls[0], first)).json.code).toBe('pruned');
  const query = { method: 'POST', body: JSON.stringify({ op: 'get', key: 'key 1' }) };
  const { result } = await (await fetch(`${net.urls[0]}/v1/query?encoding=utf8`, query)).json();
  expect(JSON.parse(result)).toMatchObject({ value: 'value 1' });
  await net.cli(['epoch', 'export', '--out', net.clusterFile]);
  expect((await net.cli(['verify', join(net.directory, 'receipt.json')])).status).toBe(0);
});
