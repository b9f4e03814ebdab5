import { copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect, onTestFinished, test } from 'vitest';
import { connect, verifyReceipt } from '../../sdk/index.js';
import { readEpochs } from '../../server/node/files.js';
import { until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, QUICK } from '../support/epochs.js';
import { guideOf } from '../support/guide.js';

const post = async (url, request, query = '') =>
  (
    await fetch(`${url}/v1/requests?encoding=utf8${query}`, { method: 'POST', body: JSON.stringify(request) })
  ).json();
const put = (value) => ({ op: 'put', key: 'k', value });

test('the guide restarts a cluster that has lost its disks and its last positions', {
  timeout: 300_000,
}, async () => {
  const net = await startCluster({ settings: QUICK, application: 'kv' });
  onTestFinished(() => net.close());
  const at = (...parts) => join(net.directory, ...parts);
  const cli = (...args) => runCli(args, { cwd: net.directory });
  const first = await post(net.urls[0], put('first'));
  await changeEpoch(net, { strategy: 'anchor' });
  const kept = await post(net.urls[0], put('kept'), '&sealed=true');
  const unproven = await post(net.urls[0], put('unproven'));
  await until(async () => (await net.status(1)).receiptPosition >= unproven.position);
  await net.cli(['epoch', 'export', '--out', net.clusterFile]);
  mkdirSync(at('left'));
  await cli('backup', 'replica-1', 'left/backup.db');
  const lost = await post(net.urls[0], put('lost'));
  // The backup has executed its last position, but holds too few signatures for it.
  const backup = new Sqlite(at('left/backup.db'));
  backup
    .prepare("UPDATE checkpoints SET complete = 0, signatures = x'00000000' WHERE first = ?")
    .run(unproven.position);
  backup.close();
  writeFileSync(at('left/rubble.db'), 'not a database, '.repeat(100));

  const stranded = await connect({ cluster: net.cluster, timeoutMs: 4000 });
  onTestFinished(() => stranded.close());

  const guide = guideOf('docs/disaster.md', net.directory, { PHALANX_TUNING_LISTEN_SECONDS: '0' });
  const folders = [0, 1, 2, 3].map((place) => `new-${place}`);
  mkdirSync(at('members'));
  for (const [place, { api, peer }] of net.cluster.replicas.entries()) {
    await guide.run('keygen', {
      new: folders[place],
      'http://10.0.0.1:7400': api,
      'wss://10.0.0.1:7500': peer,
    });
    copyFileSync(at(folders[place], 'member.json'), at(`members/${place}.json`));
  }
  expect((await guide.spawn('plan', { new: 'new-0' }).ended).stderr).toContain(
    'the old cluster still answers',
  );
  for (const replica of net.urls.keys()) await net.stop(replica);
  const planned = await guide.run('plan', { new: 'new-0' });
  expect(planned.stdout).toContain(`It keeps positions up to ${kept.position},`);
  expect(planned.stderr).toContain('rubble.db is left out');

  const wary = await cli('restart', 'sign', 'new-0', 'restart.json', '--from', 'replica-0');
  expect([wary.status, wary.stderr]).toEqual([
    1,
    expect.stringContaining(`has receipts up to position ${lost.position}`),
  ]);
  // A false state in the history that is passed around is computed again, not believed.
  const history = new Sqlite(at('restart.db'));
  history.exec("UPDATE application_state SET value = x'00'");
  history.close();
  for (const folder of folders) {
    expect((await cli('restart', 'apply', 'restart.json', '--out', 'early.json')).stderr).toContain(
      'every new member must sign',
    );
    await guide.run('sign', { new: folder });
  }
  const runs = folders.map((folder) => guide.spawn('start', { new: folder }));
  for (const url of net.urls) await until(async () => (await fetch(`${url}/readyz`)).ok);
  const next = await post(net.urls[2], { op: 'get', key: 'k' });
  expect(next).toMatchObject({ position: kept.position + 1, result: '{"value":"kept"}' });

  const clusterFile = at('new-0/cluster.json');
  const cluster = readFileSync(clusterFile, 'utf8');
  const { epochId } = readEpochs(clusterFile).newest;
  for (const { receipt } of [first, kept, next]) verifyReceipt(receipt, cluster);
  expect(() => verifyReceipt(lost.receipt, cluster)).toThrow(expect.objectContaining({ code: 'abandoned' }));
  for (const pin of [{}, { clusterId: net.cluster.id }, { epochId: net.cluster.id }])
    await expect(connect({ cluster, ...pin })).rejects.toThrow('restart');
  const notice = 'it says the cluster was restarted after a disaster';
  await expect(stranded.submit('{}')).rejects.toThrow(new RegExp(`no proven answer.*${notice}`));
  await expect(connect({ cluster: net.urls[0] })).rejects.toThrow(notice);
  const client = await connect({ cluster, epochId, sealed: true });
  onTestFinished(() => client.close());
  const { position } = await client.submit(JSON.stringify(put('again')));
  const tail = ['tail', '--cluster', clusterFile, '--from', position, '--to', position];
  expect([(await cli(...tail)).status, (await cli(...tail, '--epoch-id', epochId)).status]).toEqual([1, 0]);
  expect((await net.get(0, '/v1/epochs')).links).toHaveLength(1);

  // A new member that loses its disk replays the old epochs, and stops where the restart does.
  await runs[3].kill();
  for (const suffix of ['', '-wal', '-shm']) rmSync(at('new-3', `replica.db${suffix}`), { force: true });
  guide.spawn('start', { new: 'new-3', start: 'start --recover' });
  await until(async () => (await net.status(3)).receiptPosition >= position);
  expect(await net.get(3, `/v1/commitments/${position}`)).toEqual(
    await net.get(0, `/v1/commitments/${position}`),
  );
  const audit = await cli('audit', '--json', '--cluster', clusterFile);
  expect(JSON.parse(audit.stdout)).toMatchObject({ verdict: 'verified', positions: position });
});
