// The attack `search`: knowing every honest log in advance, look for the faulty log that does most harm.
import type { AgreedLog } from '../../ordering/types.js';
import type { Trace } from '../log-model.js';
import { createOrderer, type Method } from '../measure.js';
import { Random } from '../random.js';
import type { Scenario } from '../scenario.js';
import { harmIn } from './harm.js';
import { openings, varied } from './moves.js';
import { carryOut, honestPlan } from './plan.js';

export const DEFAULT_SEARCH_ENTRIES = 2_000_000;
/** At first, a change that loses this much harm is kept about one time in three. */
const START_TEMPERATURE = 0.15;

export interface SearchOptions {
  /** The method to attack. */
  method: Method;
  seed: number;
  /** How many log entries it may replay. A limit on time would make the result depend on the machine. */
  entries: number;
}

/** Simulated annealing. Returns the trace with the worst faulty logs found, which may be those it came with. */
export function withWorstLog(
  trace: Trace,
  { replicas, faulty }: Scenario,
  { method, seed, entries }: SearchOptions,
): Trace {
  const honest = honestPlan(trace.honestLogs[0] ?? [], trace.batches);
  // An empty order-batch takes time too, so each counts as an entry. One replay goes to the given logs.
  const attempts = Math.floor(entries / (honest.length * replicas + trace.batches.length)) - 1;
  if (faulty === 0 || attempts < 1) return trace;

  const random = new Random(seed);
  const harmOf = harmIn(trace);
  const honestBatches = trace.batches.map((logs) => logs.filter(({ author }) => author >= faulty));
  let worst = { batches: trace.batches, harm: Number.NEGATIVE_INFINITY };
  const attempt = (batches: AgreedLog[][]): number => {
    const orderer = createOrderer(method, replicas);
    const harm = harmOf(batches.flatMap((logs) => orderer.apply(logs).released));
    if (harm > worst.harm) worst = { batches, harm };
    return harm;
  };
  attempt(trace.batches);

  const untried = openings(honest, new Set(trace.races.map(({ attacker }) => attacker)));
  let current = { plan: honest, harm: Number.NEGATIVE_INFINITY };
  for (let left = attempts; left > 0; left--) {
    const plan = untried.pop() ?? varied(current.plan, random);
    const harm = attempt(carryOut(plan, honestBatches, faulty));
    const bearableLoss = random.exponential((START_TEMPERATURE * left) / attempts);
    if (harm >= current.harm - bearableLoss) current = { plan, harm };
  }
  return { ...trace, batches: worst.batches };
}
