// What `phalanx start` refuses, and in what words.
import { once } from 'node:events';
import { chmodSync, copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect, onTestFinished, test } from 'vitest';
import { generateKey, writeKeyFile } from '../../server/node/keys.js';
import { Store } from '../../server/storage/store.js';
import { scratchFolder, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { spawnCluster } from '../support/cluster.js';

async function stoppedCluster(options = {}) {
  const net = await spawnCluster({ only: [], ...options });
  onTestFinished(net.close);
  return { ...net, database: join(net.folder(0), 'replica.db') };
}

async function expectRefusal(args, words, status = 1) {
  const run = await runCli(['start', ...args]);
  expect(run).toMatchObject({ status, stderr: expect.stringMatching(words) });
  expect(run.stderr).not.toMatch(/\n\s+at /);
}

test('a database from a newer version is refused and left alone', async () => {
  const net = await stoppedCluster();
  Store.open(net.database, { clusterId: net.cluster.id, replica: 0 }).close();
  const database = new Sqlite(net.database);
  database.pragma('user_version = 99');
  database.close();
  const before = readFileSync(net.database);
  await expectRefusal([net.folder(0)], /has format 99.*\nRun the newer version/);
  expect(readFileSync(net.database).equals(before)).toBe(true);
});

test("another cluster's database is refused, also with --recover", async () => {
  const net = await stoppedCluster();
  Store.open(net.database, { clusterId: 'ab'.repeat(32), replica: 0 }).close();
  await expectRefusal([net.folder(0), '--recover'], `belongs to cluster ${'ab'.repeat(32)}`);
});

test('a database in use is refused, and its replica goes on; a key that others can read gets a warning', async () => {
  const net = await stoppedCluster();
  chmodSync(join(net.folder(0), 'key.json'), 0o644);
  const run = await net.start(0);
  await expectRefusal([net.folder(0), '--recover'], 'replica.db is in use by another process');
  expect(await net.status(0)).toMatchObject({ recovering: false });
  await until(() => /key.json holds a secret.*chmod 600/.test(run.stdout));
});

test.each([
  ['clients', 0],
  ['peers', 100],
])('a busy port for %s is named', async (whom, offset) => {
  const net = await stoppedCluster();
  const server = createServer().listen(net.port + offset, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  await expectRefusal(
    [net.folder(0)],
    `cannot listen for ${whom} on 127.0.0.1:${net.port + offset}: the port is in use`,
  );
});

test("a key that is no member's, a folder that is no replica's and a bad flag are named", async () => {
  const net = await stoppedCluster();
  const key = join(net.directory, 'other-key.json');
  writeKeyFile(key, generateKey());
  copyFileSync(key, join(net.folder(0), 'key.json'));
  await expectRefusal([net.folder(0)], 'is not that of any replica in');
  await expectRefusal([net.directory], 'Name the folder of one replica');
  await expectRefusal(
    [net.folder(1), '--api-port', '70000'],
    '--api-port: expected a whole number from 1 to 65535',
    2,
  );
});

test("the application must be the cluster's", async () => {
  const application = join(scratchFolder(), 'app.mjs');
  writeFileSync(application, "export default { name: 'counter', execute() {} };");
  const net = await stoppedCluster({ application });
  await expectRefusal(
    [net.folder(0), '--app', 'kv'],
    'runs the application "counter", and this replica was given "kv"',
  );
  writeFileSync(join(net.folder(1), 'settings.json'), '{"cluster": "../cluster.json"}');
  await expectRefusal([net.folder(1)], /"counter", which is not built in\nName its file with --app/);
  await net.start(0);
});

test('--recover is refused while it would leave too few replicas to recover from', async () => {
  const net = await stoppedCluster();
  await net.start(1, ['--recover']);
  await expectRefusal([net.folder(0), '--recover'], /replica 1 is recovering.*\nNothing was changed/);
  expect(existsSync(net.database)).toBe(false);
});
