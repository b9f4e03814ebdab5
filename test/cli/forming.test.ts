// init, keygen, assemble, inspect and address.
import { copyFileSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { memberSchema } from '../../sdk/protocol/cluster.js';
import { readClusterFile } from '../../server/node/files.js';
import { readKeyFile } from '../../server/node/keys.js';
import { loadSettings } from '../../server/node/load-settings.js';
import { startNode } from '../../server/node/node.js';
import { freePort, scratchFolder } from '../support/basics.js';
import { runCli } from '../support/cli.js';

const modeOf = (...path) => statSync(join(...path)).mode & 0o777;
const failure = (status, words) => ({ status, stdout: '', stderr: expect.stringContaining(words) });

function shell() {
  const cwd = scratchFolder();
  return { cwd, phalanx: (line) => runCli(line.split(' '), { cwd }) };
}

test('four operators form a cluster from public files, move a replica, and order', async () => {
  const { cwd, phalanx } = shell();
  const [port, newPort] = [await freePort(), await freePort()];
  const names = ['a', 'b', 'c', 'd'];
  const urls = (at) => `--api http://127.0.0.1:${at} --peer wss://127.0.0.1:${at + 100}`;
  await Promise.all(names.map((name, i) => phalanx(`keygen --dir ${name} --name ${name} ${urls(port + i)}`)));
  expect([modeOf(cwd, 'a'), modeOf(cwd, 'a/key.json'), modeOf(cwd, 'a/member.json')]).toEqual([
    0o700, 0o600, 0o644,
  ]);
  expect(await phalanx(`keygen --dir a ${urls(port)}`)).toMatchObject(failure(1, 'exists already'));

  const three = 'a/member.json b/member.json c/member.json';
  expect(await phalanx(`assemble ${three} a/member.json`)).toMatchObject(
    failure(1, 'is also the key of a/member.json'),
  );
  expect(await phalanx(`assemble ${three} d/key.json`)).toMatchObject(failure(1, 'secret key file'));
  const { id } = JSON.parse((await phalanx(`assemble ${three} d/member.json --app kv --json`)).stdout);
  expect(await phalanx(`address 3 --cluster cluster.json ${urls(port)}`)).toMatchObject(
    failure(2, 'is also the api of replica 0'),
  );
  await phalanx(`address 3 --cluster cluster.json ${urls(newPort)}`);
  const { stdout } = await phalanx('inspect d/member.json --cluster cluster.json');
  expect(stdout).toContain(id);
  expect(stdout).toContain('d/member.json is replica 3, but at other addresses');

  for (const name of names) {
    copyFileSync(join(cwd, 'cluster.json'), join(cwd, name, 'cluster.json'));
    const { settings } = loadSettings(join(cwd, name), [], {});
    onTestFinished((await startNode({ settings, logger: pino({ level: 'silent' }) })).close);
  }
  const answer = await fetch(`http://127.0.0.1:${newPort}/v1/requests`, { method: 'POST', body: 'hello' });
  expect(await answer.json()).toMatchObject({ position: 1, receipt: { cluster: id } });
  expect(modeOf(cwd, 'a/replica.db-wal')).toBe(0o600);
});

test("keygen writes a proposer's key privately, and never over another", async () => {
  const { cwd, phalanx } = shell();
  const { publicKey, keyFile } = JSON.parse((await phalanx('keygen --json')).stdout);
  expect(await phalanx('keygen')).toMatchObject(failure(1, 'exists already'));
  expect(readKeyFile(join(cwd, keyFile)).publicKey).toBe(publicKey);
  expect(modeOf(cwd, keyFile)).toBe(0o600);
});

test('init puts every choice in the cluster file, keeps secrets out of it, and never overwrites', async () => {
  const { cwd, phalanx } = shell();
  const choices = '--strategy timestamp --certificates bls-threshold --app kv --command-bytes 1000';
  await phalanx(
    `init --dir c --port 9000 --hosts a,b,10.0.0.3,::1,e --proposers ${'AB'.repeat(32)} ${choices}`,
  );
  expect(await phalanx('init --dir c')).toMatchObject(failure(1, 'exists already'));
  const cluster = readClusterFile(join(cwd, 'c/cluster.json'));
  expect(cluster).toMatchObject({
    strategy: 'timestamp',
    certificates: 'bls-threshold',
    application: 'kv',
    proposers: ['ab'.repeat(32)],
    limits: { commandBytes: 1000, requestBytes: 888 },
  });
  expect(cluster.replicas).toHaveLength(5);
  expect(cluster.replicas[3]).toMatchObject({ api: 'http://[::1]:9003', peer: 'wss://[::1]:9103' });
  expect(loadSettings(join(cwd, 'c/replica-2'), [], {}).settings.peers.host).toBe('10.0.0.3');
  const { secretKey, thresholdShare } = JSON.parse(readFileSync(join(cwd, 'c/replica-0/key.json'), 'utf8'));
  expect(JSON.stringify(cluster)).not.toMatch(new RegExp(`${secretKey}|${thresholdShare}`));
});

test.each([
  ['init', '--dir'],
  ['init --dir c --replicas 3', 'from 4 to 100'],
  ['init --dir c --hosts a,b', 'names 2 hosts, and there are 4 replicas'],
  ['init --dir c --port 65500', 'at most 65432'],
  ['keygen --dir r --api http://a:1 --peer ws://a:2', 'peer: expected a URL that starts with wss://'],
  ['keygen --name acme', 'needs --dir, --api and --peer'],
  ['stat', 'unknown command'],
])('"%s" is wrong usage, and writes nothing', async (line, words) => {
  const { cwd, phalanx } = shell();
  expect(await phalanx(line)).toMatchObject(failure(2, words));
  expect(readdirSync(cwd)).toEqual([]);
});

test('docs/cli.md names every command', async () => {
  const { status, stdout } = await runCli(['--help']);
  const commands = [...stdout.matchAll(/^ {2}([a-z]+) /gm)]
    .map(([, name]) => name)
    .filter((name) => name !== 'help');
  expect([status, commands.includes('dev')]).toEqual([0, true]);
  const page = readFileSync('docs/cli.md', 'utf8');
  expect(commands.filter((name) => !page.includes(`\`${name}`))).toEqual([]);
});

const member = (name, port) => [
  'keygen',
  '--dir',
  `m${port}`,
  '--name',
  name,
  '--api',
  `http://127.0.0.1:${port}`,
  '--peer',
  `wss://127.0.0.1:${port + 100}`,
];

test('members have the names that people give them, in columns that line up', async () => {
  const cwd = scratchFolder();
  const names = ['Acme, Inc.', 'AT&T', 'भारत', '東京'];
  await Promise.all(names.map((name, i) => runCli(member(name, i + 1), { cwd })));
  const { stdout } = await runCli(['assemble', ...names.map((_, i) => `m${i + 1}/member.json`)], { cwd });
  expect(readClusterFile(join(cwd, 'cluster.json')).replicas.map(({ name }) => name)).toEqual(names);
  for (const padded of ['Acme, Inc.', 'AT&T      ', 'भारत      ', '東京      '])
    expect(stdout).toMatch(new RegExp(` ${padded}  [0-9a-f]{64}`));

  const fits = (name) => memberSchema.shape.name.safeParse(name).success;
  expect(
    ['می\u200cخواهم', "O'Brien (EU) <1>", 'Zu\u0308rich', '𠮷'.repeat(64)].filter((name) => !fits(name)),
  ).toEqual([]);
  expect(['', ' ', 'a\nb', '\x1b[2J', 'a\u202eb', 'a\u200bb', '\ud800', 'x'.repeat(65)].filter(fits)).toEqual(
    [],
  );
});
