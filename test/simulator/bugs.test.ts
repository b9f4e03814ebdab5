import { expect, test } from 'vitest';
import { BUGS } from './bugs.js';
import { load } from './bundle.js';

// These seeds pass on the source, as seeds.test.ts shows.
test.each(Object.keys(BUGS))('the seeds catch %s, and say how to replay it', async (name) => {
  const { runSeed } = await load('test/simulator/seed.ts', BUGS[name]);
  const runAll = () => {
    for (let seed = 1; seed <= 200; seed++) runSeed(seed);
  };
  expect(runAll).toThrow(
    expect.objectContaining({
      message: expect.stringMatching(/^seed (\d+) .*npm run seeds -- --from \1 --count 1/s),
      cause: expect.objectContaining({ name: expect.stringMatching(/^(Assertion|Phalanx|Diverged)?Error$/) }),
    }),
  );
});
