// A benchmark of the rule alone. Run `npm run build`, then `node test/ordering/cost.js [STRATEGY]`.
import { STRATEGIES } from '../../dist/sdk/protocol/cluster.js';
import { OrderingRule } from '../../dist/server/ordering/rule.js';
import { runLogModel } from '../../dist/server/simulation/log-model.js';
import { Random } from '../../dist/server/simulation/random.js';
import { DEFAULT_SCENARIO } from '../../dist/server/simulation/scenario.js';

const ROUNDS = 7;
const [strategy = 'anchor-high'] = process.argv.slice(2);
if (!STRATEGIES.includes(strategy)) throw new Error(`expected one of ${STRATEGIES.join(', ')}`);

const workload = (commands) => runLogModel({ ...DEFAULT_SCENARIO, commands }, 1).batches;

function unrelatedOrders(count) {
  const random = new Random(1);
  const burst = Array.from({ length: count }, (_, i) => ({
    digest: `c${i}`,
    proposer: `p${i}`,
    sequence: 1,
  }));
  const entries = () => random.shuffled(burst).map((command, timestamp) => ({ ...command, timestamp }));
  return [[0, 1, 2, 3].map((author) => ({ author, entries: entries() }))];
}

/** CPU time, which other work on the machine disturbs less than the clock. */
function timeMs(batches, count) {
  const rule = new OrderingRule({ replicas: 4, strategy });
  const before = process.cpuUsage();
  const released = batches.reduce((sum, batch) => sum + rule.apply(batch).released.length, 0);
  if (released !== count) throw new Error(`ordered ${released} of ${count}`);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000;
}

const long = workload(200_000);
// The short case is the mean of ten copies. One alone would stay in the cache and miss most collections.
const short = Array.from({ length: 10 }, () => workload(20_000));
const cases = [
  { name: '20,000 commands, one replica reversing', count: 20_000, streams: short },
  { name: '200,000 commands, one replica reversing', count: 200_000, streams: [long] },
  { name: 'the same 200,000 in one order-batch', count: 200_000, streams: [[long.flat()]] },
  { name: '5,000 commands in four unrelated orders', count: 5000, streams: [unrelatedOrders(5000)] },
];

// Each round runs every case, so that a busy spell on the machine hits them alike.
const rounds = Array.from({ length: ROUNDS }, () =>
  cases.map(
    ({ count, streams }) =>
      streams.reduce((sum, batches) => sum + timeMs(batches, count), 0) / streams.length,
  ),
);
const [shortMs, longMs] = cases.map(({ name, count }, i) => {
  const medianMs = rounds.map((round) => round[i]).sort((a, b) => a - b)[ROUNDS >> 1];
  console.log(`${name}: ${medianMs.toFixed(0)} ms, ${((1000 * medianMs) / count).toFixed(1)} us a command`);
  return medianMs;
});
console.log(`Ten times the commands took ${(longMs / shortMs).toFixed(1)} times as long.`);
