// Pruning and joining with real processes, which are killed on the way.
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { until } from '../support/basics.js';
import { spawnCluster } from '../support/cluster.js';
import { prepareEpoch } from '../support/epochs.js';

const settings = { retention: { bytes: 1 }, tuning: { snapshotStepBytes: 65_536, listenSeconds: 0 } };

test('a sleeper and a wiped replica join a pruned cluster, across kills and a change of epoch', async () => {
  const net = await spawnCluster({ application: 'kv', settings });
  onTestFinished(() => net.close());
  const client = await connect({ cluster: net.cluster });
  onTestFinished(() => client.close());
  const values = new Map();
  const positions = [];
  const put = async () => {
    const [key, value] = [`key ${positions.length % 16}`, randomBytes(4096).toString('hex')];
    values.set(key, value);
    positions.push((await client.submit(JSON.stringify({ op: 'put', key, value }))).position);
  };
  const putUntil = (holds) => until(() => put().then(holds));
  const oldest = async (replica) => (await net.status(replica)).oldest;
  const isLevel = async (replica) => {
    const { ready, abstaining, position } = await net.status(replica);
    return ready && !abstaining && position >= positions.at(-1);
  };

  await put();
  await net.kill(3);
  await putUntil(async () => Math.min(...(await Promise.all([0, 1, 2].map(oldest)))) > 3);
  await net.start(3);
  await until(() => isLevel(3));
  expect(await oldest(3)).toBeGreaterThan(3);

  // Two replicas are killed as the epoch ends, and one of them comes back with nothing.
  const { file } = await prepareEpoch({ ...net, nodes: [] }, { strategy: 'anchor' });
  await fetch(`${net.urls[0]}/v1/plans?apply=true`, { method: 'POST', body: file.request });
  await until(async () => (await net.status(0)).epoch === 1);
  await Promise.all([net.kill(1), net.kill(2)]);
  for (const suffix of ['', '-wal', '-shm'])
    rmSync(join(net.folder(2), `replica.db${suffix}`), { force: true });
  await net.start(1);
  await put();
  await net.start(2, ['--recover']);
  await net.kill(2);
  await net.start(2);
  await putUntil(() => isLevel(2));

  // Without replica 0, every command needs both joiners.
  await net.kill(0);
  await put();
  expect(new Set(positions).size).toBe(positions.length);
  await until(async () => (await isLevel(2)) && isLevel(3));
  for (const replica of [2, 3]) {
    await net.kill(replica, 'SIGTERM');
    const database = new Sqlite(join(net.folder(replica), 'replica.db'));
    const rows = database
      .prepare('SELECT CAST(key AS TEXT), CAST(value AS TEXT) FROM application_state')
      .raw()
      .all();
    database.close();
    expect(new Map(rows)).toEqual(values);
  }
});
