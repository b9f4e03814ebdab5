import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ceilingOf } from '../../server/bench/ceiling.js';
import { checkEachOnce } from '../../server/bench/check.js';
import { delaysBetween } from '../../server/bench/series.js';
import { scratchFolder } from '../support/basics.js';
import { runCli } from '../support/cli.js';

const SHORT = [
  '--warm-up-seconds',
  1,
  '--seconds',
  2,
  '--batch',
  20,
  '--in-flight',
  4,
  '--rate',
  'max',
  '--json',
];

test.each([
  ['phalanx', []],
  ['phalanx', ['--sealed']],
  ['hotstuff', ['--baseline', '--format', 1]],
])('a run of %s %j reports, checks the order, and leaves nothing behind', async (system, flags) => {
  const folder = scratchFolder();
  const { status, stdout, stderr } = await runCli(['bench', '--dir', folder, ...SHORT, ...flags]);
  expect([status, stderr]).toEqual([0, '']);
  const result = JSON.parse(stdout);
  expect(result).toMatchObject({ system, failedRequests: 0, ceilingRequestsPerSecond: expect.any(Number) });
  expect(result.sealed).toBe(flags.includes('--sealed'));
  expect(Object.keys(result)).toEqual(expect.arrayContaining(['requestsPerSecond', 'p50Ms', 'p99Ms']));
  expect(result.replicas).toHaveLength(4);
  for (const { memoryBytes, diskBytes } of result.replicas) {
    expect(memoryBytes).toBeGreaterThan(0);
    expect(diskBytes).toBeGreaterThan(result.totalRequests * 128);
  }
  expect(readdirSync(folder)).toEqual([]);
});

test('wrong usage is named before anything starts', async () => {
  const matrix = join(scratchFolder(), 'sites.csv');
  writeFileSync(matrix, ',Oslo,Lima\nOslo,1,200\nLima,210,1\n');
  for (const [flags, why] of [
    [['--sealed', '--format', 1], /--format 1 has no sealing/],
    [['--sealed', '--baseline'], /cannot be used with/],
    [['--down', 2], /cannot order with 2 down/],
    [['--latencies', matrix, '--sites', 'oslo,rome'], /"rome" matches 0 sites.*Oslo; Lima/s],
  ]) {
    expect(await runCli(['bench', ...flags])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(why),
    });
  }
});

test('a link is delayed by half its round trip', () => {
  const matrix = {
    sites: ['EU Oslo', 'SA Lima'],
    roundTripMs: [
      [2, 200],
      [210, 4],
    ],
  };
  expect(delaysBetween(matrix, ['lima', 'oslo'], 3)).toEqual([
    [2, 105, 2],
    [100, 1, 100],
    [2, 105, 2],
  ]);
});

test('the ceiling counts three costs on each replica and two on the client', () => {
  const measured = [40, 60].map((verify) => ({ verify, hash: 20, insert: 40, sign: 40 }));
  const { requestsPerSecond, cores } = ceilingOf(measured, 4, 200);
  expect(requestsPerSecond).toBe(cores * 400_000);
});

describe('the check after a run', () => {
  function check(serials, chains = ['c', 'c']) {
    const target = { running: [0, 1], position: async () => 1, chainAt: async (replica) => chains[replica] };
    const requests = serials.map((serial) => Buffer.of(0, 0, 0, 0, 0, serial));
    const client = { proposer: 'p', subscribe: () => [{ position: 1, proposer: 'p', requests, chain: 'c' }] };
    return checkEachOnce(target, [client], { sent: 3, failed: new Set() }, 1);
  }

  test('passes a whole order, and fails a repeat, a loss and a fork', async () => {
    await expect(check([2, 0, 1])).resolves.toBe(1);
    await expect(check([0, 1, 2, 1])).rejects.toThrow('request 1 is in the order twice');
    await expect(check([0, 2])).rejects.toThrow('request 1 was answered, and is not in the order');
    await expect(check([0, 1, 2], ['c', 'd'])).rejects.toThrow('replica 1 has another order');
  });
});
