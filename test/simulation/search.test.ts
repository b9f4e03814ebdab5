import { afterEach, expect, test, vi } from 'vitest';
import { OrderingRule } from '../../server/ordering/rule.js';
import { runLogModel } from '../../server/simulation/log-model.js';
import { measure } from '../../server/simulation/measure.js';
import { PRESETS } from '../../server/simulation/presets.js';
import { checkPromises } from '../../server/simulation/promises.js';
import { Random } from '../../server/simulation/random.js';
import { harmIn } from '../../server/simulation/search/harm.js';
import { varied } from '../../server/simulation/search/moves.js';
import { carryOut, honestPlan } from '../../server/simulation/search/plan.js';
import { withWorstLog } from '../../server/simulation/search/search.js';

const [jumping, , , racing] = PRESETS.search;
const searched = (scenario, method, entries, seed = 1) =>
  withWorstLog(runLogModel(scenario, seed), scenario, { method, seed, entries });
const harmTo = (method, trace) => measure(trace, method, 4).withStage;

afterEach(() => vi.restoreAllMocks());

test.each(PRESETS.search)('every log that it can try is legal: $name', (scenario) => {
  const { batches, honestLogs } = runLogModel(scenario, 1);
  const honestOnly = (logs) => logs.filter(({ author }) => author >= scenario.faulty);
  const known = batches.map(
    (_, batch) =>
      new Set(
        batches
          .slice(0, batch + 1)
          .flatMap((logs) => logs.flatMap(({ entries }) => entries.map((e) => e.digest))),
      ),
  );
  const random = new Random(1);
  const faults = [];
  let plan = honestPlan(honestLogs[0], batches);
  for (let step = 0; step < 200; step++) {
    plan = varied(plan, random);
    const forged = carryOut(plan, batches.map(honestOnly), scenario.faulty);
    const last = new Map();
    forged.forEach((logs, batch) => {
      const entries = logs.find(({ author }) => author === 0)?.entries ?? [];
      for (const { digest, proposer, sequence, timestamp } of entries.toSorted(
        (a, b) => a.sequence - b.sequence,
      )) {
        if (sequence !== (last.get(proposer) ?? 0) + 1) faults.push(`a gap or a repeat at ${digest}`);
        if (!known[batch].has(digest)) faults.push(`${digest} before anyone had it`);
        if (!Number.isSafeInteger(timestamp) || timestamp < 0) faults.push(`the stamp ${timestamp}`);
        last.set(proposer, sequence);
      }
    });
    if (step === 199) expect(forged.map(honestOnly)).toEqual(batches.map(honestOnly));
  }
  expect(faults).toEqual([]);
});

test.each(['anchor-high', 'anchor'])('it makes commands jump under %s, and breaks no promise', (strategy) => {
  const trace = searched(jumping, strategy, 400_000);
  const reversed = runLogModel({ ...jumping, attacks: ['reverse'] }, 1);
  expect(harmTo(strategy, trace).jumpedOthers).toBeGreaterThan(harmTo(strategy, reversed).jumpedOthers);
  const rule = new OrderingRule({ replicas: 4, strategy });
  expect(
    checkPromises(
      trace.honestLogs,
      trace.batches.flatMap((logs) => rule.apply(logs).released),
    ),
  ).toEqual([]);
});

test('beside a front-runner, it wins more races than the front-runner alone', () => {
  const won = (trace) => harmTo('anchor-high', trace).racesWon;
  expect(won(searched(racing, 'anchor-high', 200_000))).toBeGreaterThan(won(runLogModel(racing, 1)));
});

test('it replays no more entries than it may, and a seed fixes what it finds', () => {
  const apply = vi.spyOn(OrderingRule.prototype, 'apply');
  const found = searched(jumping, 'anchor', 30_000);
  const replayed = apply.mock.calls.flatMap(([logs]) => logs.flatMap(({ entries }) => entries)).length;
  expect(replayed).toBeGreaterThan(15_000);
  expect(replayed).toBeLessThanOrEqual(30_000);
  expect(searched(jumping, 'anchor', 30_000)).toEqual(found);
  expect(searched(jumping, 'anchor', 1)).toEqual(runLogModel(jumping, 1));
});

test('a jump is worth 1, a near miss less, and passing its own proposer nothing', () => {
  const logOf = (ids) => ids.split(' ').map((digest) => ({ digest, proposer: digest[0] }));
  const harmOf = harmIn({ honestLogs: ['a1 a2 b c', 'a1 a2 b c', 'a1 a2 c b'].map(logOf), races: [] });
  const orders = ['a1 a2 b c', 'a2 a1 b c', 'a1 a2 c b', 'a1 b a2 c'];
  expect(orders.map((order) => harmOf(logOf(order)))).toEqual([0, 0, 0.25, 1]);
});
