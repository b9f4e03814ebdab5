// Three replicas share a row from epoch 0 that no replay gives, so the fourth stops in epoch 1.
import { join } from 'node:path';
import { pino } from 'pino';
import { beforeAll, expect, test } from 'vitest';
import { loadSettings } from '../../server/node/load-settings.js';
import { startNode } from '../../server/node/node.js';
import { checkRecovery } from '../../server/operator/recovery-guard.js';
import { ABOUT_SNAPSHOTS } from '../../server/replica/messages.js';
import { decodeSnapshotMessage } from '../../server/snapshots/messages.js';
import { until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, QUICK } from '../support/epochs.js';
import { post, put } from './operator-cluster.js';

const ROW = Uint8Array.of(0xff);
const DIFFERS = {
  code: 'state-differs',
  message: expect.stringMatching(/state at position \d+ differs from that of replicas/),
  remedy: expect.stringMatching(/--re-execute.*retention.*--recover/),
};
const logger = pino({ level: 'silent' });
let net;

const settingsWith = (variables = {}) => loadSettings(net.folder(3), [], variables).settings;

beforeAll(async () => {
  net = await startCluster({ application: 'kv', settings: QUICK });
  for (const { service } of net.nodes.slice(0, 3))
    await service.transact(() => service.store.applicationState.put(ROW, ROW));
  await post(net.urls[0], put('early'));
  await changeEpoch(net, {});
  await until(() => net.failures.length > 0);
  expect(net.failures.splice(0)).toMatchObject([DIFFERS]);
  await net.stop(3);
  return () => net.close();
});

test('the database is neither started nor copied until it is run again', async () => {
  await expect(net.start(3)).rejects.toMatchObject(DIFFERS);
  const backup = await runCli(['backup', net.folder(3), join(net.directory, 'backup.db')]);
  expect(backup).toMatchObject({ status: 1, stderr: expect.stringMatching(/state at position \d+ differs/) });
  await (await startNode({ settings: settingsWith(), logger, reExecute: true })).close();
  await net.start(3);
  await net.stop(3);
  // The replay gave the same state, so it may have stopped again.
  net.failures.length = 0;
});

test('an empty database with a retention joins by the snapshot, even if a replay is quicker', async () => {
  const settings = settingsWith({
    PHALANX_DATABASE: join(net.directory, 'empty.db'),
    PHALANX_RETENTION_AGE: '100y',
  });
  const node = await startNode({ settings, logger, recover: true, learnt: await checkRecovery(settings) });
  net.nodes[3] = node;
  void node.failure.then((error) => net.failures.push(error));
  const { core, store } = node.service;
  const receive = core.receive.bind(core);
  const isPiece = (bytes) => bytes[0] === ABOUT_SNAPSHOTS && decodeSnapshotMessage(bytes).kind === 'piece';
  core.receive = (from, bytes, now) => !isPiece(bytes) && receive(from, bytes, now);
  await until(() => core.status().receiptPosition >= core.epochs.newest.after);
  delete core.receive;
  await until(() => net.failures.length > 0 || store.applicationState.get(ROW));
  expect(net.failures.splice(0)).toEqual([]);
  await until(async () => (await fetch(`${net.urls[3]}/readyz`)).ok);
  expect(await post(net.urls[3], { op: 'get', key: 'early' })).toMatchObject({ result: '{"value":"v"}' });
});
