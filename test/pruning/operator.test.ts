// What an operator does with the files of a cluster that has pruned its history.
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { pino } from 'pino';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { encode } from '../../sdk/protocol/codec.js';
import { writeMemberSignatures } from '../../sdk/protocol/epochs/switch.js';
import { builtIn } from '../../server/execution/load-application.js';
import { readEpochs } from '../../server/node/files.js';
import { openStore, readMembership } from '../../server/node/identity.js';
import { loadSettings } from '../../server/node/load-settings.js';
import { startNode } from '../../server/node/node.js';
import { checkAgainstHistory } from '../../server/operator/check-application.js';
import { checkSnapshots } from '../../server/operator/check-snapshots.js';
import { writeHeader } from '../../server/snapshots/format.js';
import { Scan } from '../../server/snapshots/scan.js';
import { Snapshot } from '../../server/snapshots/snapshot.js';
import { inspectCopy } from '../../server/storage/copies.js';
import { stateDigest } from '../../server/storage/restart.js';
import { until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { startCluster, withProcesses } from '../support/cluster.js';
import { changeEpoch } from '../support/epochs.js';
import { runWithFileLimit } from '../support/file-limit.js';
import {
  copyOfReplica,
  floorOf,
  inDatabase,
  KEEPING,
  orderUntil,
  PRUNING,
  post,
  put,
  settle,
} from './operator-cluster.js';

const KEEPER = 3;
let net;
let last;
let floor;
let oldest;

const settingsOf = (folder) => loadSettings(folder, [], {}).settings;

function inStore({ folder, database }, use) {
  const store = openStore(database, readMembership(settingsOf(folder)));
  try {
    return use(store);
  } finally {
    store.close();
  }
}

/** Returns what it logs. */
async function reExecute({ folder }) {
  const lines = [];
  const logger = pino({ level: 'warn' }, { write: (line) => lines.push(JSON.parse(line).msg) });
  await (await startNode({ settings: settingsOf(folder), logger, reExecute: true })).close();
  return lines.join('\n');
}

/** A scan and a join, each with some of its chunks. */
function leaveUnfinished(store) {
  const newest = Snapshot.whole(store.snapshots).at(-1);
  const header = { ...newest.header, ...store.commitments.tip(), height: newest.header.height + 1 };
  Scan.begin({ store, chunkBytes: 16 }, header, [{ key: Buffer.from('k'), value: Buffer.alloc(16) }], []);
  const id = store.snapshots.add('joining', encode(newest.header, writeHeader));
  store.snapshots.update(id, {
    manifest: newest.manifest,
    signatures: encode(newest.signatures, writeMemberSignatures),
  });
  store.snapshots.addChunk(id, 0, newest.chunks[0], newest.chunk(0));
  store.staging.putState(Buffer.from('staged'), Buffer.from('value'));
}

/** Leaves a snapshot with one signature, so many times. */
const keepOneSignature = (times) => (store) => {
  for (const { id, signatures } of Snapshot.whole(store.snapshots))
    store.snapshots.update(id, {
      signatures: encode(Array(times).fill(signatures[0]), writeMemberSignatures),
    });
};

beforeAll(async () => {
  net = await startCluster({
    application: 'kv',
    settings: (replica) => (replica === KEEPER ? KEEPING : PRUNING),
  });
  await post(net.urls[0], put('early', 'from the pruned part'), '&sealed=true');
  const { epochs } = await changeEpoch(net, { strategy: 'anchor' });
  await orderUntil(net, () => [0, 1, 2].every((replica) => floorOf(net, replica) > epochs.newest.after));
  last = await settle(net);
  floor = floorOf(net, 1);
  oldest = net.nodes[1].service.snapshots[0].header.position;
  await net.cli(['epoch', 'export', '--out', net.clusterFile]);
  for (const replica of net.urls.keys()) await net.stop(replica);
  return () => net.close();
});

describe('a backup', () => {
  test('of a pruned replica in mid-scan and mid-join says where its history begins, and is restored', async () => {
    const copy = copyOfReplica(net, 1);
    inStore(copy, leaveUnfinished);
    const file = join(copy.directory, 'backup.db');
    const made = await runCli(['backup', copy.folder, file, '--json']);
    expect([made.stderr, JSON.parse(made.stdout)]).toMatchObject(['', { oldest: floor + 1, position: last }]);
    const restored = await runCli(['restore', copy.folder, file]);
    expect(restored.stdout).toContain(
      `up to position ${last}.\nIts history begins at position ${floor + 1}.`,
    );
  });

  const ofStage = (stage) => `(SELECT min(id) FROM snapshots WHERE stage = '${stage}')`;
  test.each([
    [`UPDATE snapshot_chunks SET bytes = x'00' WHERE snapshot = ${ofStage('kept')}`, 'chunk 0 of a snapshot'],
    [
      `UPDATE snapshot_chunks SET bytes = x'00' WHERE snapshot = ${ofStage('scanning')}`,
      'chunk 0 of a snapshot',
    ],
    [
      `UPDATE snapshot_chunks SET bytes = x'00' WHERE snapshot = ${ofStage('joining')}`,
      'chunk 0 of a snapshot',
    ],
    [
      `DELETE FROM snapshot_chunks WHERE snapshot = ${ofStage('kept')} AND number = 1`,
      'chunk 1 of a snapshot',
    ],
    [
      `UPDATE snapshots SET signatures = (SELECT signatures FROM snapshots WHERE stage = 'joining') WHERE id = ${ofStage('kept')}`,
      'the snapshot of position \\d+',
    ],
    [`UPDATE snapshots SET manifest = x'00' WHERE id = ${ofStage('kept')}`, 'the snapshot of position \\d+'],
    ["UPDATE meta SET value = x'00' WHERE key = 'floor'", 'the start of the history'],
    ['DELETE FROM evidence', 'the evidence of position \\d+'],
    ['UPDATE logs SET proof = zeroblob(length(proof))', 'log \\d+ of replica 0 in epoch 1'],
  ])('is refused after %s', (sql, what) => {
    const copy = copyOfReplica(net, 1);
    inStore(copy, leaveUnfinished);
    inDatabase(copy.database, sql);
    expect(() => inspectCopy(copy.database, net.cluster, checkSnapshots)).toThrow(
      new RegExp(`${what} is damaged`),
    );
  });
});

describe('--re-execute', () => {
  test.each([1, KEEPER])(
    'mends the state and the proposers of replica %i, and drops unfinished work',
    async (replica) => {
      const copy = copyOfReplica(net, replica);
      const contents = (store) => {
        store.tally.fold(last);
        const snapshots = store.snapshots.all().map(({ id, stage }) => [id, stage]);
        const staged = store.database.prepare('SELECT * FROM staged_state').all();
        return [stateDigest(store.database), [...store.tally.proposers(Buffer.alloc(0))], snapshots, staged];
      };
      const sound = inStore(copy, contents);
      inStore(copy, leaveUnfinished);
      inDatabase(
        copy.database,
        "UPDATE application_state SET value = x'00'; UPDATE proposers SET sequence = 999",
      );
      const from =
        replica === KEEPER ? '' : ` from the snapshot of position ${oldest}, as the start is pruned`;
      expect(await reExecute(copy)).toContain(`ran the history again${from}: no result changed`);
      expect(inStore(copy, contents)).toEqual(sound);
    },
  );

  test('passes over a damaged snapshot, and drops it', async () => {
    const copy = copyOfReplica(net, 1);
    const [first, second] = inStore(copy, (store) => Snapshot.whole(store.snapshots));
    inDatabase(copy.database, `UPDATE snapshot_chunks SET bytes = x'00' WHERE snapshot = ${first.id}`);
    expect(await reExecute(copy)).toMatch(
      new RegExp(`snapshot of position ${second.header.position},.*position ${oldest} is not borne out`),
    );
  });

  test('says what is gone if f+1 members have signed no snapshot', async () => {
    const copy = copyOfReplica(net, 1);
    inStore(copy, keepOneSignature(1));
    await expect(reExecute(copy)).rejects.toMatchObject({
      code: 'pruned',
      message: expect.stringContaining(`up to position ${floor} is pruned`),
    });
  });
});

describe('app check', () => {
  const kv = builtIn('kv');

  test('starts from the oldest snapshot, and names what it could not check', async () => {
    const file = join(copyOfReplica(net, 1).directory, 'other.mjs');
    writeFileSync(file, "export default { name: 'other', execute: () => 'other' };");
    const { status, stdout } = await runCli(['app', 'check', file, net.folder(1)]);
    expect([status, stdout]).toEqual([
      1,
      expect.stringMatching(
        new RegExp(`at position ${oldest + 1} .*Positions 1 to ${oldest} were not checked`, 's'),
      ),
    ]);
    expect(await checkAgainstHistory(settingsOf(net.folder(1)), kv)).toEqual({
      position: last,
      unchecked: [{ first: 1, last: oldest }],
    });
  });

  test('checks nothing without a signed snapshot', async () => {
    const copy = copyOfReplica(net, 1);
    inStore(copy, keepOneSignature(1));
    expect((await checkAgainstHistory(settingsOf(copy.folder), kv)).unchecked).toEqual([{ first: 1, last }]);
  });
});

describe('compact', () => {
  const BALLAST =
    "INSERT INTO meta VALUES ('ballast', zeroblob(4000000)); DELETE FROM meta WHERE key = 'ballast'";

  test('shrinks the file, and keeps all that is in it', async () => {
    const { folder, database } = copyOfReplica(net, 1);
    inDatabase(database, BALLAST);
    const [bytesBefore, state] = [statSync(database).size, inDatabase(database, stateDigest)];
    const { stdout } = await runCli(['compact', folder, '--json']);
    expect(JSON.parse(stdout)).toEqual({ database, bytesBefore, bytesAfter: statSync(database).size });
    expect(statSync(database).size).toBeLessThan(bytesBefore - 3_000_000);
    expect([inspectCopy(database, net.cluster, checkSnapshots), inDatabase(database, stateDigest)]).toEqual([
      last,
      state,
    ]);
  });

  test('leaves the file as it was on a full disk, and beside a replica or a reader', async () => {
    const copy = copyOfReplica(net, 1);
    inDatabase(copy.database, BALLAST);
    const [bytes, files] = [readFileSync(copy.database), readdirSync(copy.folder)];
    const full = await runWithFileLimit(128, ['compact', copy.folder]);
    expect([full.status, full.stderr]).toEqual([
      1,
      expect.stringMatching(/no room to compact.*needs up to \d+ free bytes/s),
    ]);
    const reader = new Sqlite(copy.database);
    reader.pragma('user_version');
    expect((await runCli(['compact', copy.folder])).stderr).toContain('is being read by another process');
    reader.close();
    expect([readFileSync(copy.database).equals(bytes), readdirSync(copy.folder)]).toEqual([true, files]);
    const store = openStore(copy.database, readMembership(settingsOf(copy.folder)));
    onTestFinished(() => store.close());
    expect((await runCli(['compact', copy.folder])).stderr).toContain('is in use by another process');
  });
});

test('a restart goes on from a signed snapshot, and a wiped new member joins by the first of its own', {
  timeout: 240_000,
}, async () => {
  const [copy, forged] = [copyOfReplica(net, 1), copyOfReplica(net, 2)];
  inStore(copy, leaveUnfinished);
  inStore(forged, keepOneSignature(3));
  const at = (...parts) => join(copy.directory, ...parts);
  const cli = (...args) => runCli(args, { cwd: copy.directory });
  const folders = net.urls.map((_, place) => at(`new-${place}`));
  await Promise.all(
    net.cluster.replicas.map(({ api, peer }, place) =>
      cli('keygen', '--dir', folders[place], '--api', api, '--peer', peer),
    ),
  );
  const plan = (...from) =>
    cli(
      'restart',
      'plan',
      folders[0],
      '--cluster',
      'cluster.json',
      '--from',
      ...from,
      '--add',
      ...folders.map((folder) => join(folder, 'member.json')),
    );
  expect((await plan(forged.folder)).stderr).toMatch(
    /left out: the history up to position \d+ is pruned.*none of the copies/s,
  );
  const planned = await plan(forged.folder, copy.folder);
  expect([planned.stdout, planned.stderr]).toEqual([
    expect.stringContaining(`It keeps positions up to ${last},`),
    expect.stringContaining(`computed from the snapshot of position ${oldest}`),
  ]);

  const honest = readFileSync(at('restart.db'));
  inDatabase(at('restart.db'), "UPDATE snapshots SET signatures = x''");
  expect((await cli('restart', 'sign', folders[0], 'restart.json')).stderr).toContain('cannot be trusted');
  expect(existsSync(join(folders[0], 'replica.db'))).toBe(false);
  writeFileSync(at('restart.db'), honest);
  // None of this has a hash, and each row would use up the slots of a key.
  const victim = 'ab'.repeat(32);
  inDatabase(
    at('restart.db'),
    `INSERT INTO proposers VALUES (x'${victim}', 9); UPDATE application_state SET value = x'00';
     INSERT INTO commitments SELECT 1, 0, digest, x'${victim}', 9, path, timestamp, picked_at, chain, results FROM commitments LIMIT 1`,
  );
  for (const folder of folders)
    expect((await cli('restart', 'sign', folder, 'restart.json', '--from', net.folder(KEEPER))).status).toBe(
      0,
    );
  await cli('restart', 'apply', 'restart.json', '--out', 'cluster.json');
  const restarted = withProcesses({ folder: (place) => folders[place], close() {} });
  onTestFinished(() => restarted.close());
  const flags = ['--cluster', at('cluster.json')];
  await Promise.all(folders.map((_, place) => restarted.start(place, flags)));
  const { epoch } = readEpochs(at('cluster.json')).newest;
  await until(async () =>
    (await net.get(0, '/v1/snapshots')).snapshots.some(
      (one) => one.epoch === epoch && one.signatures.length > 2,
    ),
  );
  expect(await net.get(0, `/v1/proposers/${victim}`)).toMatchObject({ committedSequence: 0 });

  await restarted.kill(3);
  await restarted.start(3, [...flags, '--recover', '--set', `database=${at('empty', 'replica.db')}`]);
  await until(async () => (await net.status(3)).position >= last);
  await until(async () => (await fetch(`${net.urls[3]}/readyz`)).ok);
  expect(await post(net.urls[3], { op: 'get', key: 'early' })).toMatchObject({
    position: last + 1,
    result: '{"value":"from the pruned part"}',
  });
});
