// The files beside a database: its lock, its WAL, and what interrupted commands leave.
import {
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  statSync,
  symlinkSync,
  watch,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect, onTestFinished, test } from 'vitest';
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { tryLock } from '../../server/storage/lock.js';
import { Store } from '../../server/storage/store.js';
import { scratchFolder } from '../support/basics.js';
import { runCli, spawnCli } from '../support/cli.js';
import { writeCluster } from '../support/cluster.js';

function open(path, clusterId = ZERO_HASH) {
  const store = Store.open(path, { clusterId, replica: 0 });
  onTestFinished(() => store.close());
  return store;
}

test.each([
  ['symbolic', symlinkSync],
  ['hard', linkSync],
])('a %s link does not get past the lock, and does not keep the owner out', (_, link) => {
  const folder = scratchFolder();
  const [path, alias] = [join(folder, 'a.db'), join(folder, 'b.db')];
  const store = open(path);
  link(path, alias);
  expect(() => open(alias)).toThrow('in use');
  writeFileSync(`${alias}.lock`, '');
  expect(() => open(alias)).toThrow('in use');
  store.close();
  open(path);
});

test('through a symbolic link, the lock beside the link is held too', () => {
  const folder = scratchFolder();
  open(join(folder, 'a.db')).close();
  symlinkSync(join(folder, 'a.db'), join(folder, 'b.db'));
  open(join(folder, 'b.db'));
  expect(['a', 'b'].map((name) => tryLock(join(folder, `${name}.db.lock`)))).toEqual([undefined, undefined]);
});

test('the WAL shrinks once a long reader has gone', () => {
  const path = join(scratchFolder(), 'a.db');
  const store = open(path);
  const reader = new Sqlite(path);
  reader.exec('BEGIN; SELECT * FROM meta');
  for (let i = 0; i < 20; i++) store.bodies.write(new Uint8Array(2 ** 20));
  expect(statSync(`${path}-wal`).size).toBeGreaterThan(20 * 2 ** 20);
  reader.close();
  for (let i = 0; i < 3; i++) store.bodies.write(new Uint8Array(1));
  expect(statSync(`${path}-wal`).size).toBeLessThanOrEqual(8 * 2 ** 20);
});

test('interrupted backups and restores leave nothing behind', async () => {
  const net = await writeCluster();
  onTestFinished(net.close);
  const database = join(net.folder(0), 'replica.db');
  open(database, net.cluster.id).close();
  const out = join(net.directory, 'out');
  mkdirSync(out);
  const interrupt = async (signal) => {
    // The copy waits for this lock, so the signal finds it at work.
    const holder = new Sqlite(database);
    holder.exec('PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE');
    const run = spawnCli(['backup', net.folder(0), join(out, 'copy.db')]);
    const watcher = watch(out, (_, name) => {
      if (!name.endsWith('.lock')) return;
      watcher.close();
      run.child.kill(signal);
    });
    expect(await run.ended).toMatchObject({ signal });
    holder.close();
  };
  await interrupt('SIGINT');
  expect(readdirSync(out)).toEqual([]);
  await interrupt('SIGKILL');
  expect(readdirSync(out)).not.toEqual([]);
  expect(await runCli(['backup', net.folder(0), join(out, 'other.db')])).toMatchObject({ status: 0 });
  expect(readdirSync(out)).toEqual(['other.db']);

  writeFileSync(`${database}.restored`, '');
  expect((await runCli(['start', net.folder(0)])).stderr).toMatch(/restore of .* was interrupted/);
  expect(await runCli(['restore', net.folder(0), join(out, 'other.db')])).toMatchObject({ status: 0 });
  expect(existsSync(`${database}.restored`)).toBe(false);
});
