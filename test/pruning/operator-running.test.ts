// Repairs and joins while a cluster prunes, after its application has changed.
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { applicationTerms, loadVersion } from '../../server/execution/load-application.js';
import { openStore, readMembership } from '../../server/node/identity.js';
import { KeptCode } from '../../server/node/kept-code.js';
import { loadSettings } from '../../server/node/load-settings.js';
import { startNode } from '../../server/node/node.js';
import { checkAgainstHistory } from '../../server/operator/check-application.js';
import { checkSnapshots } from '../../server/operator/check-snapshots.js';
import { prepareToJoin } from '../../server/operator/epochs/join.js';
import { Snapshot } from '../../server/snapshots/snapshot.js';
import { inspectCopy } from '../../server/storage/copies.js';
import { sweepBelowFloor } from '../../server/storage/rewind.js';
import { order, writeVersion } from '../applications/versions.js';
import { makeFolder, removeFolder, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { startCluster, withProcesses } from '../support/cluster.js';
import { changeEpoch, prepareEpoch } from '../support/epochs.js';
import {
  copyOfReplica,
  floorOf,
  inDatabase,
  KEEPING,
  orderUntil,
  PRUNING,
  settle,
} from './operator-cluster.js';

const KEEPER = 1;
const LARGE_REQUESTS = 72;
let net;
let second;
let version;

const settingsOf = (folder) => loadSettings(folder, [], {}).settings;
const databaseOf = (replica) => join(net.folder(replica), 'replica.db');
const give = (replica) => new KeptCode(databaseOf(replica)).keep(version.pack);
const isReady = async (replica) => (await fetch(`${net.urls[replica]}/readyz`)).ok;

beforeAll(async () => {
  const source = makeFolder();
  net = await startCluster({
    application: writeVersion(join(source, 'first'), '1'),
    settings: (replica) => (replica === KEEPER ? KEEPING : PRUNING),
  });
  second = writeVersion(join(source, 'second'), "text === 'dear' ? 10 : 1");
  version = await loadVersion(second);
  // More than one page of a check.
  await Promise.all(Array.from({ length: LARGE_REQUESTS }, () => order(net.urls[0], 'x'.repeat(64_000))));
  for (const replica of net.urls.keys()) give(replica);
  const { epochs } = await changeEpoch(net, { application: await applicationTerms(second) });
  await orderUntil(net, () => floorOf(net, 0) > epochs.newest.after);
  await settle(net);
  return async () => {
    await net.close();
    removeFolder(source);
  };
});

test('a backup of a running replica carries its code, and a restore puts back what is missing', async () => {
  const [folder, file] = [join(net.folder(2), 'applications'), join(net.directory, 'backup.db')];
  const names = () => readdirSync(folder).filter((name) => name.endsWith('.json'));
  const before = names();
  writeFileSync(join(folder, 'unhashed.json'), 'rubble');
  const made = await runCli(['backup', net.folder(2), file]);
  expect([made.stdout, made.stderr]).toEqual([
    expect.stringContaining('It holds 2 versions'),
    expect.stringContaining('unhashed.json cannot be read'),
  ]);
  await net.stop(2);
  rmSync(folder, { recursive: true });
  expect((await runCli(['restore', net.folder(2), file])).stdout).toContain('Put back 2 versions');
  expect(names()).toEqual(before);
  expect(
    inDatabase(databaseOf(2), (database) =>
      database.prepare("SELECT key FROM meta WHERE key LIKE 'app%'").all(),
    ),
  ).toEqual([]);
  inDatabase(
    file,
    "UPDATE meta SET key = 'application/../key' WHERE key = (SELECT min(key) FROM meta WHERE key LIKE 'app%')",
  );
  expect((await runCli(['restore', net.folder(2), file])).stderr).toContain('no version has such a name');
  await net.start(2);
  await until(() => isReady(2));
});

test('app check goes on from a snapshot when the replica prunes what it was about to read', async () => {
  await net.stop(KEEPER);
  const copy = copyOfReplica(net, KEEPER);
  await net.start(KEEPER);
  const settings = settingsOf(copy.folder);
  const store = openStore(copy.database, readMembership(settings));
  onTestFinished(() => store.close());
  const { header } = Snapshot.whole(store.snapshots)[0];
  const reached = [];
  const checked = await checkAgainstHistory(settings, version.application, {
    onProgress(position) {
      reached.push(position);
      store.raiseFloor({ ...header, firstDecision: 1, firstLogs: [] });
      sweepBelowFloor(store);
    },
  });
  const { position } = store.commitments.tip();
  expect(checked).toEqual({ position, unchecked: [{ first: reached[0] + 1, last: header.position }] });
  expect(reached.at(-1)).toBe(position);
});

test('--re-execute mends a replica that stopped because its state differs', async () => {
  await net.stop(2);
  inDatabase(databaseOf(2), "INSERT INTO application_state VALUES (x'ff', x'00')");
  await net.start(2);
  await orderUntil(net, () => net.failures.length > 0);
  expect(net.failures.splice(0)).toMatchObject([{ code: 'state-differs' }]);
  await net.stop(2);
  const node = await startNode({
    settings: settingsOf(net.folder(2)),
    logger: pino({ level: 'silent' }),
    reExecute: true,
  });
  net.nodes[2] = node;
  void node.failure.then((error) => net.failures.push(error));
  expect(node.service.store.applicationState.get(Uint8Array.of(0xff))).toBeUndefined();
  // The others must sign a scan of its own, and they may have pruned so much meanwhile that it first fetches one.
  let after = node.service.position;
  node.service.on('epochs', (event) => {
    if (event.kind === 'joined') after = event.position;
  });
  const isAgreed = ({ header, stage }) => stage === 'kept' && header.position > after;
  await orderUntil(net, () => node.service.snapshots.some(isAgreed));
  expect(net.failures).toEqual([]);
});

test('a wiped replica with the first cluster file and only the newest code joins by a snapshot', async () => {
  await net.stop(3);
  for (const name of readdirSync(net.folder(3)))
    if (/^(replica\.db|applications)/.test(name)) rmSync(join(net.folder(3), name), { recursive: true });
  const processes = withProcesses({ ...net, close() {} });
  await processes.start(3, ['--recover', '--app', second]);
  try {
    await until(() => isReady(3));
    expect((await order(net.urls[3], 'dear')) - (await order(net.urls[0]))).toBe(-1);
  } finally {
    await processes.close();
  }
  // It never saw the cut, and its history begins with a block that no QC here commits.
  expect(inspectCopy(databaseOf(3), net.cluster, checkSnapshots)).toBeGreaterThan(0);
  await net.start(3);
});

test('so does a newcomer, and one with no code is told which version is enough', async () => {
  const start = async (replica) => {
    prepareToJoin(settingsOf(net.folder(replica)), join(net.folder(replica), 'plan.json'));
    await expect(net.start(replica)).rejects.toMatchObject({
      remedy: expect.stringContaining(`it needs only "fees" with the hash ${version.pack.hash}`),
    });
    give(replica);
    await net.start(replica);
  };
  await (await prepareEpoch({ ...net, start }, { add: 1 })).apply();
  const total = await order(net.urls[0]);
  expect(await order(net.urls[4], 'dear')).toBe(total + 10);
});
