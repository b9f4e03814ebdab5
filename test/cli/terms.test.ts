// --sealing and --format, on the three commands that make a cluster.
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { readClusterFile } from '../../server/node/files.js';
import { generateKey } from '../../server/node/keys.js';
import { freePort, scratchFolder } from '../support/basics.js';
import { runCli, spawnDev } from '../support/cli.js';

const RELEASED_FIELDS = 'application certificates format id limits nonce replicas strategy'.split(' ');

function memberFiles() {
  const folder = scratchFolder();
  return [1, 2, 3, 4].map((port) => {
    const file = join(folder, `${port}.json`);
    const addresses = { api: `http://127.0.0.1:${port}`, peer: `wss://127.0.0.1:${port + 100}` };
    writeFileSync(file, JSON.stringify({ key: generateKey().publicKey, ...addresses }));
    return file;
  });
}

async function make(command, flags) {
  const cwd = scratchFolder();
  const args = command === 'assemble' ? memberFiles() : ['--dir', '.'];
  if (command === 'dev') args.push('--port', await freePort());
  const run = await runCli([command, ...args, ...flags.split(' ').filter(Boolean)], { cwd });
  const file = join(cwd, 'cluster.json');
  return { ...run, cluster: existsSync(file) && readClusterFile(file), written: readdirSync(cwd) };
}

test.each([
  ['init', '', { format: 2, sealing: 'allowed', strategy: 'anchor-high' }],
  ['init', '--sealing off', { format: 2, sealing: 'off', strategy: 'anchor-high' }],
  ['init', '--sealing off --strategy anchor', { format: 1 }],
  ['init', '--format 1 --sealing off --strategy timestamp', { format: 1, strategy: 'timestamp' }],
  ['assemble', '', { format: 2, sealing: 'allowed', strategy: 'anchor-high' }],
  [
    'assemble',
    '--sealing required --strategy anchor',
    { format: 2, sealing: 'required', strategy: 'anchor' },
  ],
])('%s %s gives %o', async (command, flags, terms) => {
  expect(await make(command, flags)).toMatchObject({ status: 0, stderr: '', cluster: terms });
});

describe.each(['init', 'assemble'])('%s', (command) => {
  test('--format 1 gives the released terms, and no field that the release would refuse', async () => {
    const { cluster, stderr } = await make(command, '--format 1');
    expect([Object.keys(cluster).sort(), stderr]).toEqual([RELEASED_FIELDS, '']);
    expect(cluster).toMatchObject({ format: 1, strategy: 'anchor', limits: DEFAULT_LIMITS });
  });

  test('lets the limits that were not chosen make room for sealing', async () => {
    const { cluster } = await make(command, '--sealing allowed --command-bytes 65536');
    expect(cluster).toMatchObject({ sealing: 'allowed', limits: { commandBytes: 65_536 } });
    expect(cluster.limits.requestBytes).toBeGreaterThan(50_000);
  });

  test('warns when the limits leave sealing off', async () => {
    expect(await make(command, '--command-bytes 1000')).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/^warning: sealing is off.*--sealing allowed/),
      cluster: { sealing: 'off' },
    });
  });
});

test.each([
  ['init', '--format 1 --sealing allowed', 2, '--format 1 has neither sealing nor'],
  ['dev', '--format 1 --sealing required', 2, '--format 1 has neither sealing nor'],
  ['assemble', '--format 1 --strategy anchor-high', 2, '--format 1 has neither sealing nor'],
  ['init', '--format 3', 2, 'from 1 to 2'],
  ['init', '--sealing on', 2, 'off, allowed, required'],
  [
    'init',
    '--sealing allowed --command-bytes 1000 --request-bytes 800',
    1,
    'must fit a command once it is padded and sealed',
  ],
  [
    'dev',
    '--sealing required --requests-per-command 1 --request-bytes 5000',
    1,
    'must fit a command once it is padded and sealed',
  ],
  ['assemble', '--sealing allowed --request-bytes 19', 1, 'must fit a command once it is padded and sealed'],
])('%s %s is refused, and writes nothing', async (command, flags, status, words) => {
  expect(await make(command, flags)).toMatchObject({
    status,
    stderr: expect.stringContaining(words),
    written: [],
  });
});

test('dev runs a cluster that requires sealing, and will not resume it with other terms', async () => {
  const dir = scratchFolder();
  const dev = await spawnDev(['--dir', dir, '--port', await freePort(), '--sealing', 'required']);
  const submitted = await runCli(['submit', 'hello', '--json', '--cluster', join(dir, 'cluster.json')]);
  expect(JSON.parse(submitted.stdout)).toMatchObject({ refused: false, sealed: { verdict: 'open' } });
  dev.child.kill();
  await dev.ended;
  for (const [flag, value, made] of [
    ['--sealing', 'allowed', 'required'],
    ['--format', 1, 2],
  ]) {
    const { status, stderr } = await runCli(['dev', '--dir', dir, flag, value]);
    expect([status, stderr]).toEqual([1, expect.stringContaining(`made with ${flag} ${made}, not ${value}`)]);
  }
});
