import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { METHODS } from '../../server/simulation/measure.js';
import { scratchFolder } from '../support/basics.js';
import { runCli } from '../support/cli.js';

const vectorsIn = (name) =>
  JSON.parse(readFileSync(new URL(`../fixtures/ordering/${name}.json`, import.meta.url), 'utf8'));

async function replayed(stream, ...flags) {
  const file = join(scratchFolder(), 'stream.json');
  writeFileSync(file, JSON.stringify(stream));
  return JSON.parse((await runCli(['replay', file, ...flags])).stdout);
}

test('replay orders a file by the chosen strategy', async () => {
  const { stream, expected } = vectorsIn('named').find(({ name }) => name.startsWith('anchor-set lets'));
  expect(await replayed(stream, '--strategy', 'anchor-set', '--json')).toEqual({
    order: expected['anchor-set'],
  });
});

test('replay orders by anchor unless told to use anchor-high', async () => {
  const { stream, expected } = vectorsIn('random').find(
    (vector) => !isDeepStrictEqual(vector.expected.anchor, vector.expected['anchor-high']),
  );
  expect(await replayed(stream)).toEqual({ order: expected.anchor });
  expect(await replayed(stream, '--strategy', 'anchor-high')).toEqual({ order: expected['anchor-high'] });
});

test('replay names a file that is bad, missing or a folder', async () => {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'bad.json'), '{"replicas": 4, "commands": {}, "batches": [[{"replica": 0}]]}');
  const [bad, missing, folder] = await Promise.all(
    ['bad.json', 'none.json', cwd].map((file) => runCli(['replay', file], { cwd })),
  );
  expect(bad).toMatchObject({
    status: 1,
    stdout: '',
    stderr: 'error: bad.json: batches[0][0].entries: expected array\n',
  });
  expect(missing).toMatchObject({ status: 1, stderr: expect.stringMatching(/^error: .*none\.json/) });
  expect(folder).toMatchObject({ status: 1, stderr: expect.stringContaining(cwd) });
  expect(folder.stderr + missing.stderr).not.toContain('bug');
});

test('simulate prints only JSON with --json, and draws a chart', async () => {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'sites.csv'), ',a,b\na,2,90\nb,90,2\n');
  const flags =
    '--replicas 7 --attack front-run --latencies sites.csv --rate 50 --commands 100 --runs 1 --chart c.svg --json';
  const { status, stdout, stderr } = await runCli(['simulate', ...flags.split(' ')], { cwd });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '[1/1] front-run, 2 of 7 faulty, 50/s .\n' });
  const [{ scenario, results, frontRuns }] = JSON.parse(stdout).experiments;
  expect(scenario).toMatchObject({ faulty: 2, intervalMs: 200, latencies: { sites: ['a', 'b'] } });
  expect(results.map(({ method, ordered }) => [method, ordered])).toEqual(
    METHODS.map((method) => [method, 100 + frontRuns]),
  );
  expect(readFileSync(join(cwd, 'c.svg'), 'utf8')).toContain('Front-runs won');
});

test('simulate prints a table for each scenario of a preset', async () => {
  const { stdout } = await runCli([
    'simulate',
    '--preset',
    'paper-4',
    '--commands',
    100,
    '--strategy',
    'anchor',
  ]);
  expect(stdout.match(/^ {2}anchor +\d/gm)).toHaveLength(3);
  expect(stdout).toContain('2 of 4 reverse (past the 1 tolerated');
});

test('simulate searches against every method, on the short runs of its preset', async () => {
  const flags = '--preset search --search-entries 10000 --runs 1 --json';
  const { experiments } = JSON.parse((await runCli(['simulate', ...flags.split(' ')])).stdout);
  expect(experiments.map(({ scenario }) => scenario.commands)).toEqual([120, 120, 120, 120]);
  const jumped = (method) =>
    experiments[0].results.find((result) => result.method === method).withProposerOrder.jumpedPercent;
  expect(METHODS.map(jumped)).not.toContain(null);
  expect(jumped('leader')).toBeGreaterThan(50);
});

test.each([
  ['simulate --search-entries 0', 'from 1 to 1000000000'],
  ['simulate --preset races --curl', 'cannot be used with'],
  ['simulate --faulty 4', 'must leave an honest replica'],
  ['simulate --attack bribe', 'Expected one or more of reverse'],
  ['simulate --preset paper --replicas 7', 'cannot be used with'],
  ['simulate --commands 300000', 'at most 250000 with 4 replicas'],
  ['dev --faulty 0=bribe', '"bribe" is not a faulty behaviour'],
])('%s is wrong usage', async (line, message) => {
  const cwd = scratchFolder();
  expect(await runCli(line.split(' '), { cwd })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(message),
  });
  expect(existsSync(join(cwd, '.phalanx'))).toBe(false);
});
