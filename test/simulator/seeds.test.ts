import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { runSeed } from './seed.js';

const GROUP = 10;
const firstSeeds = Array.from({ length: 20 }, (_, group) => 1 + group * GROUP);

test.each(firstSeeds)(`${GROUP} seeds from %i keep every promise`, (first) => {
  for (let seed = first; seed < first + GROUP; seed++) expect(runSeed(seed).commitments).toBeGreaterThan(6);
});

test('one seed gives one trace', () => {
  const traces = [7, 8, 7, 8].map((seed) => {
    const trace = createHash('sha256');
    runSeed(seed, ({ network }) => Object.assign(network, { trace }));
    return trace.digest('hex');
  });
  expect(traces.slice(2)).toEqual(traces.slice(0, 2));
  expect(traces[0]).not.toBe(traces[1]);
});
