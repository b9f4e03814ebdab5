import { describe, expect, test } from 'vitest';
import { OrderingRule } from '../../server/ordering/rule.js';
import { byComponents, MAX_GRAPH_COMMANDS } from '../../server/simulation/baselines.js';
import { drawChart } from '../../server/simulation/chart.js';
import { runExperiment } from '../../server/simulation/experiment.js';
import { runLogModel } from '../../server/simulation/log-model.js';
import { METHODS, measure } from '../../server/simulation/measure.js';
import { PRESETS } from '../../server/simulation/presets.js';
import { checkPromises } from '../../server/simulation/promises.js';
import { DEFAULT_SCENARIO } from '../../server/simulation/scenario.js';

const STRATEGIES = ['anchor', 'anchor-set', 'timestamp'];
const run = (scenario, methods, runs = 1) => runExperiment(scenario, { methods, seed: 1, runs });
const attackNamed = (name) => PRESETS.attacks.find((scenario) => scenario.name === name);
const entry = (digest, timestamp) => ({
  digest,
  proposer: digest[0],
  sequence: Number(digest[1] ?? 1),
  timestamp,
});
const logOf = (ids) => ids.split(' ').map(entry);
const batchOf = (...logs) => logs.map((ids, author) => ({ author, entries: logOf(ids) }));

describe.each(['withProposerOrder', 'withoutProposerOrder'])('the strategies compared %s', (stage) => {
  const jumpsOf = ({ results }) => results.map((result) => result[stage].jumpedPercent);

  test('anchor jumps least in each of the eight reference scenarios, and a third as often as anchor-set', () => {
    const rows = comparison().filter(({ scenario }) => !isGapless(scenario));
    expect(rows).toHaveLength(8);
    for (const row of rows) expect(jumpsOf(row)[0], row.scenario.name).toBe(Math.min(...jumpsOf(row)));
    const total = (strategy) => rows.reduce((sum, row) => sum + jumpsOf(row)[strategy], 0);
    expect(total(0)).toBeLessThanOrEqual(total(1) / 3);
  });

  test('a front-runner that leaves no gaps does better against anchor than anchor-set on a busy WAN alone', () => {
    const rows = comparison().filter(({ scenario }) => isGapless(scenario));
    const best = rows.map((row) => STRATEGIES[jumpsOf(row).indexOf(Math.min(...jumpsOf(row)))]);
    expect(best).toEqual(['anchor', 'anchor', 'anchor-set']);
  });

  test('no normal or safe command ever jumps', () => {
    const proven = comparison().flatMap(({ results }) => results.map((result) => result[stage].provenJumps));
    expect(new Set(proven)).toEqual(new Set([0]));
  });
});

const isGapless = ({ attacks, leavesGaps }) => attacks.includes('front-run') && !leavesGaps;
let compared;
function comparison() {
  compared ??= PRESETS.strategies.map((scenario) => run(scenario, STRATEGIES, 4));
  return compared;
}

test.each([...PRESETS.attacks, ...PRESETS.races])(
  'anchor-high and anchor keep every promise: $name',
  (scenario) => {
    const { batches, honestLogs } = runLogModel(scenario, 1);
    for (const strategy of ['anchor-high', 'anchor']) {
      const rule = new OrderingRule({ replicas: scenario.replicas, strategy });
      const order = batches.flatMap((batch) => rule.apply(batch).released);
      expect(order.length).toBeGreaterThanOrEqual(scenario.commands);
      expect(checkPromises(honestLogs, order)).toEqual([]);
    }
  },
);

test.each(['1 of 4 front-runs, WAN, 300/s', '2 of 7 front-run, WAN, 300/s'])(
  'anchor-high jumps under a quarter as often as anchor: %s',
  (name) => {
    const { results } = run(
      PRESETS.races.find((scenario) => scenario.name === name),
      ['anchor-high', 'anchor'],
      4,
    );
    const [high, low] = results.map(({ withProposerOrder }) => withProposerOrder.jumpedPercent);
    expect(high).toBeLessThan(low / 4);
  },
);

test('a command sent with curl reaches the other replicas one hop after its gateway, too soon for an ambush', () => {
  const latencies = { sites: [...'abcd'], roundTripMs: [0, 1, 2, 3].map((i) => [80, 80, 80, 80].with(i, 0)) };
  const scenario = { ...attackNamed('ambush'), curl: true, intervalMs: 200, jitterMs: 0, latencies };
  const { honestLogs } = runLogModel({ ...scenario, commands: 1 }, 1);
  const stamps = honestLogs.map(([first]) => first.timestamp).sort();
  expect(stamps.map((stamp) => stamp - stamps[0])).toEqual([0, 40_000, 40_000, 40_000]);
  expect(run(scenario, ['anchor-high']).results[0].withProposerOrder.frontRunsWonPercent).toBe(0);
});

test("the paper's first table: a faulty leader disorders nearly all, and only a second fault gets through", () => {
  const [none, one, two] = PRESETS['paper-4'].map((scenario) => run(scenario, ['anchor', 'leader']).results);
  const disordered = (result) => result.withoutProposerOrder.outOfSequencePercent;
  expect([...none, one[0]].map(disordered)).toEqual([0, 0, 0]);
  expect(disordered(one[1])).toBeGreaterThan(95);
  expect(disordered(two[0])).toBeGreaterThan(10);
  expect(two[0].withProposerOrder.outOfSequencePercent).toBe(0);
  expect(two[0].withProposerOrder.provenJumps).toBeGreaterThan(0);
});

test('each attack does to a faulty leader what its name says', () => {
  const [censored, silent, raced] = ['censor', 'silent', 'front-run'].map(
    (name) => run(attackNamed(name), ['leader']).results[0],
  );
  expect(censored.unordered).toBeGreaterThan(50);
  expect(silent).toMatchObject({ ordered: 0, unordered: 1500, addedDelayMs: null });
  expect(raced.withProposerOrder.frontRunsWonPercent).toBe(100);
});

test('a faulty leader leaves an honest log out, and the next leader brings it', () => {
  const { batches } = runLogModel(attackNamed('leave-out'), 1);
  const authors = batches.slice(4, 7).map((batch) => batch.map(({ author }) => author).join(''));
  expect(authors).toEqual(['012', '01233', '0123']);
});

test('an ambush wins without a jump, and a Condorcet cycle only delays', () => {
  const [quiet, ambush, cycle] = ['none', 'ambush', 'condorcet'].map(
    (name) => run(attackNamed(name), ['anchor']).results[0],
  );
  expect(ambush.withProposerOrder.frontRunsWonPercent).toBeGreaterThan(90);
  expect(ambush.withProposerOrder.jumpedPercent).toBe(0);
  expect(cycle.withProposerOrder.frontRunsWonPercent).toBe(0);
  expect(cycle.addedDelayMs.mean).toBeGreaterThan(5 * quiet.addedDelayMs.mean);
});

test('a seed fixes the logs', () => {
  const scenario = { ...attackNamed('condorcet+front-run'), commands: 200 };
  expect(runLogModel(scenario, 7)).toEqual(runLogModel(scenario, 7));
  expect(runLogModel(scenario, 7).batches).not.toEqual(runLogModel(scenario, 8).batches);
});

test('a latency matrix sets the one-way delays', () => {
  const latencies = {
    sites: ['a', 'b'],
    roundTripMs: [
      [0, 80],
      [80, 0],
    ],
  };
  const { honestLogs } = runLogModel(
    { ...DEFAULT_SCENARIO, faulty: 0, commands: 1, jitterMs: 0, latencies },
    1,
  );
  const stamps = honestLogs.map(([first]) => first.timestamp).sort();
  expect(stamps.map((stamp) => stamp - stamps[0])).toEqual([0, 0, 40_000, 40_000]);
});

test('the measures, on a case small enough to count', () => {
  const honestLogs = ['a1 a2 b c', 'a1 a2 b c', 'a1 a2 c b'].map(logOf);
  const races = [
    { attacker: 'c', victim: 'b' },
    { attacker: 'b', victim: 'a1' },
  ];
  const batches = [batchOf('c a2', 'a1 a2 b c', 'a1 a2 b c'), batchOf('a1 b')];
  expect(measure({ batches, honestLogs, races }, 'leader', 4)).toMatchObject({
    ordered: 4,
    withStage: { jumped: 1, jumpedOthers: 1, outOfSequence: 0, racesWon: 1 },
    withoutStage: { jumped: 2, jumpedOthers: 1, outOfSequence: 1, racesWon: 1 },
    delaysInBatches: [0, 0, 1, 0],
  });
});

describe('the baseline by components', () => {
  const digests = (output) => output.released.map(({ digest }) => digest).join(' ');

  test('holds a whole cycle back until all of it is ready, then follows a path of majorities', () => {
    const orderer = byComponents(4);
    expect(digests(orderer.apply(batchOf('x a b c', 'x b c a', 'x c a')))).toBe('x');
    const cycle = digests(orderer.apply([{ author: 2, entries: logOf('b') }]));
    expect(['a b c', 'b c a', 'c a b']).toContain(cycle);
  });

  test('stops past its limit rather than run for hours', () => {
    const ids = Array.from({ length: MAX_GRAPH_COMMANDS + 1 }, (_, i) => `p1-${i}`).join(' ');
    expect(digests(byComponents(4).apply(batchOf(ids, ids, ids)))).toBe('');
  });
});

test('the chart has a mark for each figure, and keeps names as text', () => {
  const svg = drawChart([run({ ...DEFAULT_SCENARIO, name: '<b>&', commands: 100 }, METHODS)]);
  expect(svg.match(/<title>[a-z-]+: \d+\.\d\d%/g)).toHaveLength(2 * METHODS.length);
  expect(svg).toContain('>&#60;b&#62;&#38;<');
});
