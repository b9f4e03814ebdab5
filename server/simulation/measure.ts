// Orders one trace by one method, and counts what went wrong.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { quorumSize } from '../../sdk/protocol/cluster.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import { OrderingRule } from '../ordering/rule.js';
import type { Picked } from '../ordering/types.js';
import { byComponents, followLeader, type Orderer } from './baselines.js';
import type { Trace } from './log-model.js';
import { forEachJump, type Ordered } from './promises.js';

/** Results come in this order, and programs may take them by index, so a new method goes last. */
export const METHODS = ['anchor', 'anchor-set', 'timestamp', 'components', 'leader', 'anchor-high'] as const;
export type Method = (typeof METHODS)[number];

/** Counts of commands, but for the races. */
export interface Unfairness {
  /** Ahead of one that every honest replica logged first. */
  jumped: number;
  /** The same, where the victim is another proposer's. */
  jumpedOthers: number;
  /** Jumped on the path `normal` or `safe`. */
  jumpedProven: number;
  /** Ahead of an earlier command of their own proposer: the paper's measure. */
  outOfSequence: number;
  racesWon: number;
}

export interface Measurement {
  ordered: number;
  /** Logged by an honest replica, and never ordered. */
  unordered: number;
  withStage: Unfairness;
  withoutStage: Unfairness;
  paths: Record<Path, number>;
  /** For each command, the batches between a quorum's logs of it being agreed and its release. */
  delaysInBatches: number[];
  cpuUs: number;
}

export function createOrderer(method: Method, replicas: number): Orderer {
  if (method === 'leader') return followLeader(replicas);
  if (method === 'components') return byComponents(replicas);
  return new OrderingRule({ replicas, strategy: method });
}

function unfairnessOf(order: readonly Picked[], { honestLogs, races }: Trace): Unfairness {
  const jumpers = new Set<Ordered>();
  let jumpedOthers = 0;
  forEachJump(honestLogs, order, ({ command, victim }) => {
    jumpers.add(command);
    if (victim.proposer !== command.proposer) jumpedOthers++;
    return victim.proposer !== command.proposer;
  });

  let outOfSequence = 0;
  const leastLater = new Map<Hex, number>();
  for (const { proposer, sequence } of order.toReversed()) {
    if (sequence > (leastLater.get(proposer) ?? sequence)) outOfSequence++;
    else leastLater.set(proposer, sequence);
  }

  const positions = new Map(order.map(({ digest }, position) => [digest, position]));
  const positionOf = (digest: Hex): number => positions.get(digest) ?? Number.POSITIVE_INFINITY;
  return {
    jumped: jumpers.size,
    jumpedOthers,
    jumpedProven: [...jumpers].filter(({ path }) => path !== 'forced').length,
    outOfSequence,
    racesWon: races.filter(({ attacker, victim }) => positionOf(attacker) < positionOf(victim)).length,
  };
}

function readyBatches({ batches }: Trace, replicas: number): Map<Hex, number> {
  const holders = new Map<Hex, number>();
  const ready = new Map<Hex, number>();
  batches.forEach((logs, batch) => {
    for (const { digest } of logs.flatMap(({ entries }) => entries)) {
      holders.set(digest, (holders.get(digest) ?? 0) + 1);
      if (holders.get(digest) === quorumSize(replicas)) ready.set(digest, batch);
    }
  });
  return ready;
}

export function measure(trace: Trace, method: Method, replicas: number): Measurement {
  const orderer = createOrderer(method, replicas);
  const before = process.cpuUsage();
  const outputs = trace.batches.map((logs) => orderer.apply(logs));
  const { user, system } = process.cpuUsage(before);

  const picked = outputs.flatMap((output) => output.picked);
  const released = outputs.flatMap((output) => output.released);
  const paths = { normal: 0, safe: 0, forced: 0 };
  for (const { path } of released) paths[path]++;
  const ready = readyBatches(trace, replicas);
  const unordered = new Set(trace.honestLogs.flatMap((log) => log.map(({ digest }) => digest)));
  for (const { digest } of released) unordered.delete(digest);
  return {
    ordered: released.length,
    unordered: unordered.size,
    withStage: unfairnessOf(released, trace),
    withoutStage: unfairnessOf(picked, trace),
    paths,
    delaysInBatches: outputs.flatMap((output, batch) =>
      output.released.map(({ digest }) => Math.max(0, batch - (ready.get(digest) ?? batch))),
    ),
    cpuUs: user + system,
  };
}
