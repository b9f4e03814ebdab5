// A command that is interrupted, or runs out of disk, says so and leaves nothing in the way of the next try.
import { execSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { scratchFolder, until } from '../support/basics.js';
import { runCli, spawnCli } from '../support/cli.js';
import { runWithFileLimit } from '../support/file-limit.js';

const failure = (words) => ({ status: 1, stderr: expect.stringMatching(words) });
const operator = (port) =>
  `keygen --dir a/m${port} --api http://127.0.0.1:${port} --peer wss://127.0.0.1:${port + 100}`.split(' ');

/** The environment for a command that gets the signal just after it has written its first file. */
function signalledAtFirstSync(signal) {
  const script = join(scratchFolder(), 'signal.cjs');
  writeFileSync(
    script,
    `const fs = require('node:fs');
    const { fsyncSync } = fs;
    fs.fsyncSync = (file) => { fsyncSync(file); process.kill(process.pid, '${signal}'); };`,
  );
  return { NODE_OPTIONS: `--require ${JSON.stringify(script)}` };
}

test.each([
  ['init', ['init', '--dir', 'a/b'], 'SIGINT', 1],
  ['keygen', ['keygen', '--out', 'a/key.json'], 'SIGTERM', 0],
  ['keygen --dir', operator(1), 'SIGHUP', 0],
])('%s leaves nothing after a signal or on a full disk', async (_, args, signal, blocks) => {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'mine'), 'kept');
  expect(await runCli(args, { cwd, env: signalledAtFirstSync(signal) })).toMatchObject(
    failure('interrupted'),
  );
  expect(readdirSync(cwd)).toEqual(['mine']);
  expect(await runWithFileLimit(blocks, args, { cwd })).toMatchObject(failure(/^error: a\/.*\.json: /));
  expect(readdirSync(cwd)).toEqual(['mine']);
  expect((await runCli(args, { cwd })).status).toBe(0);
});

test('after a killed init, the next one says what to remove, but never of a folder that has been used', async () => {
  const cwd = scratchFolder();
  const init = ['init', '--dir', 'my cluster'];
  expect((await runCli(init, { cwd, env: signalledAtFirstSync('SIGKILL') })).signal).toBe('SIGKILL');
  const { status, stderr } = await runCli(init, { cwd });
  const [, removal] = /run "(rm -r .*)", and then init again/.exec(stderr);
  expect([status, removal]).toEqual([1, "rm -r 'my cluster/replica-0'"]);
  writeFileSync(join(cwd, 'my cluster/replica-0/replica.db'), '');
  expect(await runCli(init, { cwd })).toMatchObject(failure('loses its keys and its history'));
  execSync(removal, { cwd });
  expect((await runCli(init, { cwd })).status).toBe(0);
});

test('assemble, address and inspect never leave a part of a cluster file as if it were whole', async () => {
  const cwd = scratchFolder();
  const ports = [1, 2, 3, 4];
  await Promise.all(ports.map((port) => runCli(operator(port), { cwd })));
  const assemble = ['assemble', ...ports.map((port) => `a/m${port}/member.json`)];
  const env = signalledAtFirstSync('SIGTERM');
  expect(await runCli(assemble, { cwd, env })).toMatchObject(failure('interrupted'));
  expect((await runCli(assemble, { cwd })).status).toBe(0);
  const cluster = ['--cluster', 'cluster.json'];
  expect((await runCli(['address', 0, '--api', 'http://127.0.0.1:9', ...cluster], { cwd, env })).status).toBe(
    0,
  );
  expect(readdirSync(cwd)).toEqual(['a', 'cluster.json']);
  expect(
    await runWithFileLimit(1, ['inspect', '--json', ...cluster], { cwd, stdoutFile: join(cwd, 'copy') }),
  ).toMatchObject(failure(/^error: standard output: /));
});

test('simulate keeps the old chart on a full disk, and draws the new one though its reader has left', async () => {
  const cwd = scratchFolder();
  const chart = join(cwd, 'chart.svg');
  const args = ['simulate', '--commands', 20, '--runs', 1, '--chart', chart];
  writeFileSync(chart, 'old');
  expect(await runWithFileLimit(1, args)).toMatchObject(failure('chart.svg: '));
  expect([readdirSync(cwd), readFileSync(chart, 'utf8')]).toEqual([['chart.svg'], 'old']);
  const run = spawnCli(args);
  run.child.stdout.destroy();
  expect((await run.ended).status).toBe(0);
  expect(readFileSync(chart, 'utf8')).toMatch(/<\/svg>\s*$/);
});

test('Ctrl-C, which also ends the replicas, stops a benchmark and removes its folder', async () => {
  const dir = scratchFolder();
  const run = spawnCli(['bench', '--dir', dir, '--warm-up-seconds', 600], { detached: true });
  onTestFinished(() => run.child.kill());
  await until(() => readdirSync(dir).some((folder) => existsSync(join(dir, folder, 'replica-3/replica.db'))));
  process.kill(-run.child.pid, 'SIGINT');
  expect(await run.ended).toMatchObject(failure('interrupted'));
  expect(readdirSync(dir)).toEqual([]);
  expect(() => process.kill(-run.child.pid, 0)).toThrow('ESRCH');
});
