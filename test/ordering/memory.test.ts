import { expect, test } from 'vitest';
import { STRATEGIES } from '../../sdk/protocol/cluster.js';
import { OrderingRule } from '../../server/ordering/rule.js';
import { runLogModel } from '../../server/simulation/log-model.js';
import { DEFAULT_SCENARIO } from '../../server/simulation/scenario.js';

/** The objects that a value keeps alive, and the items in them. */
function footprint(root) {
  const reached = new Set([root]);
  let size = 0;
  for (const value of reached) {
    const parts =
      value instanceof Map ? [...value].flat() : value instanceof Set ? [...value] : Object.values(value);
    size += 1 + parts.length;
    for (const part of parts) if (typeof part === 'object' && part !== null) reached.add(part);
  }
  return size;
}

const batchesOf = (commands) => runLogModel({ ...DEFAULT_SCENARIO, commands, lateBatches: 2 }, 1).batches;
const [short, long] = [batchesOf(2000), batchesOf(20_000)];

test.each(STRATEGIES)(
  '%s keeps nothing of its history, even behind a front that never leaves',
  (strategy) => {
    const run = (batches) => {
      const rule = new OrderingRule({ replicas: 4, strategy });
      rule.apply([
        { author: 0, entries: [{ digest: 'stuck', proposer: 'nobody', sequence: 1, timestamp: 0 }] },
      ]);
      let peak = 0;
      batches.forEach((batch, i) => {
        rule.apply(batch);
        if (i % 5 === 0) peak = Math.max(peak, footprint(rule));
      });
      expect(rule.openCount).toBe(1);
      return { peak, end: footprint(rule) };
    };
    const [before, after] = [run(short), run(long)];
    expect(after.end).toBe(before.end);
    expect(after.peak).toBeLessThan(3 * before.peak);
  },
);
