import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { STRATEGIES } from '../../sdk/protocol/cluster.js';
import { MAX_EXPLAINED_BLOCKERS } from '../../server/ordering/explanation.js';
import { OrderingRule } from '../../server/ordering/rule.js';
import { replay } from '../../server/ordering/stream.js';
import { Random } from '../../server/simulation/random.js';
import { order as naiveOrder } from './model.js';
import { shapes, toFile, wildBatches } from './streams.js';

const entry = (digest, timestamp, proposer = digest, sequence = 1) => ({
  digest,
  timestamp,
  proposer,
  sequence,
});
const logsOf = (...orders) =>
  orders.map((ids, author) => ({ author, entries: [...ids].map((id, place) => entry(id, place)) }));

describe.each(STRATEGIES)('%s', (strategy) => {
  test('matches the naive twin, with proposer order on and off', () => {
    const property = fc.property(shapes, fc.boolean(), (shape, proposerOrder) => {
      const { replicas } = shape;
      const batches = wildBatches(shape);
      expect(replay({ replicas, batches }, strategy, proposerOrder).order).toEqual(
        naiveOrder(toFile(replicas, batches), strategy, { proposerOrder }),
      );
    });
    fc.assert(property, { seed: 1, numRuns: 1000 });
  });

  test('a rule restored after every batch behaves as one that never stopped', () => {
    const property = fc.property(shapes, (shape) => {
      const { replicas } = shape;
      const steady = new OrderingRule({ replicas, strategy });
      const released = new Map();
      const parked = new Set();
      let kept = [];
      for (const batch of wildBatches(shape)) {
        const restored = new OrderingRule({ replicas, strategy, released, parked: [...parked] });
        expect(restored.apply(kept)).toEqual({ picked: [], released: [] });
        expect(restored.openCount).toBe(steady.openCount);

        const output = restored.apply(batch);
        expect(output).toEqual(steady.apply(batch));
        for (const pick of output.picked) parked.add(pick);
        for (const pick of output.released) parked.delete(pick);
        kept = [...kept, ...batch].filter(({ entries }) =>
          entries.some((e) => !restored.isTaken(e.proposer, e.sequence)),
        );
      }
    });
    fc.assert(property, { seed: 2, numRuns: 300 });
  });

  test('explains each pick, and picks the same when it does', () => {
    const property = fc.property(shapes, (shape) => {
      const { replicas } = shape;
      const explained = [];
      const watched = new OrderingRule({ replicas, strategy, onPick: ({ pick }) => explained.push(pick) });
      const plain = new OrderingRule({ replicas, strategy });
      for (const batch of wildBatches(shape)) {
        const output = watched.apply(batch);
        expect(output).toEqual(plain.apply(batch));
        expect(explained.splice(0)).toEqual(output.picked);
      }
    });
    fc.assert(property, { seed: 3, numRuns: 100 });
  });
});

test('a parked command takes its slot, and leaves after its predecessor with the time of its pick', () => {
  const rule = new OrderingRule({ replicas: 4, strategy: 'anchor' });
  const everywhere = (digest, stamps, sequence) =>
    stamps.map((stamp, author) => ({ author, entries: [entry(digest, stamp, 'p', sequence)] }));
  const second = { digest: 'b', proposer: 'p', sequence: 2, path: 'normal', timestamp: 20 };
  const first = { digest: 'a', proposer: 'p', sequence: 1, path: 'normal', timestamp: 50 };

  expect(rule.apply(everywhere('b', [30, 10, 20], 2))).toEqual({ picked: [second], released: [] });
  expect([1, 2, 3].map((sequence) => rule.isTaken('p', sequence))).toEqual([false, true, false]);
  expect(rule.apply(everywhere('a', [40, 50, 60], 1))).toEqual({
    picked: [first],
    released: [first, second],
  });
  expect([1, 2, 3].map((sequence) => rule.isTaken('p', sequence))).toEqual([true, true, false]);
});

test("an entry for a taken slot is ignored, even if it carries an open command's digest", () => {
  const rule = new OrderingRule({ replicas: 4, strategy: 'anchor' });
  rule.apply(logsOf('ab', 'ab', 'a'));
  const forged = { author: 3, entries: [entry('b', 0, 'a', 1), entry('unheard-of', 0, 'a', 1)] };
  expect(rule.apply([forged]).picked).toEqual([]);
  expect(rule.openCount).toBe(1);
  expect(rule.apply([{ author: 2, entries: [entry('b', 1)] }]).picked).toMatchObject([
    { digest: 'b', proposer: 'b' },
  ]);
});

test('a forced pick is explained by the fronts, the anchor and its blockers', () => {
  const explanations = [];
  const rule = new OrderingRule({ replicas: 4, strategy: 'anchor', onPick: (why) => explanations.push(why) });
  rule.apply(logsOf('abcd', 'bcda', 'cdab', 'dabc'));
  expect(explanations[0]).toEqual({
    pick: { digest: 'a', proposer: 'a', sequence: 1, path: 'forced', timestamp: 1 },
    step: 'anchor',
    low: 1,
    high: 2,
    fronts: ['a', 'b', 'c', 'd'],
    forced: {
      anchor: { digest: 'a', low: 1, high: 2 },
      blockers: [{ digest: 'd', low: 1, high: 2 }],
      blockerCount: 1,
    },
  });
  expect(explanations[1]).toMatchObject({ step: 'agreed-front', fronts: ['b', 'b', 'c', 'd'] });
});

test('an early false stamp lets a command jump a cycle under anchor, and not under anchor-high', () => {
  // The stamps of x are 0, 13, 23 and 33, so it has the least low. Its high is 23, and that of b is 20.
  const logs = logsOf('x', 'abcx', 'bcax', 'cabx');
  for (const { author, entries } of logs) for (const logged of entries) logged.timestamp += 10 * author;
  const first = (strategy) => new OrderingRule({ replicas: 4, strategy }).apply(logs).picked[0];
  expect(first('anchor')).toMatchObject({ digest: 'x', path: 'forced' });
  expect(first('anchor-high')).toMatchObject({ digest: 'b', path: 'forced' });
});

test('an explanation stays small however many commands block the pick', () => {
  const random = new Random(1);
  const ids = Array.from({ length: 400 }, (_, i) => `c${i}`);
  const forced = [];
  const rule = new OrderingRule({
    replicas: 4,
    strategy: 'anchor-set',
    onPick: (why) => forced.push(why.forced ?? []),
  });
  rule.apply(logsOf(...[0, 1, 2, 3].map(() => random.shuffled(ids))));
  expect(Math.max(...forced.flat().map((why) => why.blockerCount))).toBeGreaterThan(MAX_EXPLAINED_BLOCKERS);
  expect(Math.max(...forced.flat().map((why) => why.blockers.length))).toBe(MAX_EXPLAINED_BLOCKERS);
});
