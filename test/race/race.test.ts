// `phalanx race`, on real processes.
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
// The built one, since it starts the replicas from the file beside it.
import { runRace } from '../../dist/server/race/run.js';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { drawDelays } from '../../server/race/delays.js';
import { score } from '../../server/race/score.js';
import { blindRace, informedRace } from '../../server/simulation/race-requests.js';
import { scratchFolder, until } from '../support/basics.js';
import { runCli, spawnCli } from '../support/cli.js';

test('a front-runner that hears of each victim first beats all but the sealed ones, until it has f+1 keys', async () => {
  const [directory, victims] = [scratchFolder(), 12];
  // The way through replica 0 is by far the shortest, so no race is close.
  const delays = { replicasMs: Array(4).fill([0, 0, 0, 0]), clientsMs: [[0, 150, 150, 150]] };
  const cases = ['plain', 'sealed', 'curl-sealed', 'curl-faulty-sealed', 'control'];
  const plan = { delays, cases, victims, rate: 25, seed: 1, directory };
  const results = await runRace(plan, { signal: new AbortController().signal, progress() {} });
  const of = Object.fromEntries(results.map((result) => [result.case, result]));

  for (const result of results) expect(result).toMatchObject({ victims, read: victims });
  for (const name of ['plain', 'curl-faulty-sealed', 'control'])
    expect(of[name].won, name).toBeGreaterThan(0);
  for (const name of ['sealed', 'curl-sealed'])
    expect(of[name]).toMatchObject({ keys: 1, won: 0, blind: victims });
  expect(of.sealed.blindAhead).toBeGreaterThan(0);
  expect(of.control).toMatchObject({ keys: 2, blind: 0 });
  expect(readdirSync(directory)).toEqual([]);
});

test('the command prints the counts and the delays as JSON', async () => {
  const flags = '--network lan --cases sealed --victims 5 --clients 2 --json'.split(' ');
  const { status, stdout } = await runCli(['race', '--dir', scratchFolder(), ...flags]);
  expect(status).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject([
    {
      network: 'lan',
      delays: drawDelays('lan', { replicas: 4, clients: 2, seed: 1 }),
      results: [{ case: 'sealed', victims: 5, read: 5, won: 0, blind: 5 }],
    },
  ]);
});

test('Ctrl-C ends the replicas and removes their folder', async () => {
  const dir = scratchFolder();
  const run = spawnCli(['race', '--dir', dir, '--victims', 100_000], { detached: true });
  onTestFinished(() => run.child.kill());
  await until(() => readdirSync(dir).some((folder) => existsSync(join(dir, folder, 'replica-3/replica.db'))));
  process.kill(-run.child.pid, 'SIGINT');
  expect(await run.ended).toMatchObject({ status: 1, stderr: expect.stringContaining('interrupted') });
  expect(readdirSync(dir)).toEqual([]);
  expect(() => process.kill(-run.child.pid, 0)).toThrow('ESRCH');
});

test('wrong usage is refused with its cause', async () => {
  const file = join(scratchFolder(), 'far.csv');
  writeFileSync(file, ',a,b\na,0,3000\nb,3000,0\n');
  const refusal = (cause) => ({ status: 2, stderr: expect.stringContaining(cause) });
  expect(await runCli(['race', '--cases', 'plain,open'])).toMatchObject(refusal('plain, sealed, curl'));
  expect(await runCli(['race', '--latencies', file])).toMatchObject(refusal('up to 1000 ms'));
});

test('only a quote at an earlier position is a win', () => {
  const victims = ['a', 'b', 'c', 'd'].map((name) => ({ request: utf8(name), digest: name, position: 5 }));
  const [a, b] = victims.map(({ request }) => informedRace(request));
  const order = [
    { position: 4, requests: [blindRace('c'), a, informedRace(utf8('a guess'))] },
    { position: 6, requests: [a, b, blindRace('b')] },
  ];
  expect(score(victims, order)).toEqual({ victims: 4, read: 2, won: 1, blind: 2, blindAhead: 1 });
});
