// One scenario, run under several seeds and ordered by each method, with the counts turned into shares.
import { PATHS, type Path } from '../../sdk/protocol/commitment.js';
import { runLogModel } from './log-model.js';
import { type Measurement, type Method, measure } from './measure.js';
import type { Scenario } from './scenario.js';
import { DEFAULT_SEARCH_ENTRIES, withWorstLog } from './search/search.js';

/** Percentages of the ordered commands, or of the races. Null where there were none. */
export interface Shares {
  jumpedPercent: number | null;
  jumpedOtherProposerPercent: number | null;
  outOfSequencePercent: number | null;
  frontRunsWonPercent: number | null;
  /** A count, which the rule promises is zero. */
  provenJumps: number;
}

export interface MethodResult {
  method: Method;
  ordered: number;
  unordered: number;
  withProposerOrder: Shares;
  withoutProposerOrder: Shares;
  /** Null for the baselines, which have no paths. */
  pathPercent: Record<Path, number | null> | null;
  addedDelayMs: { mean: number; p99: number } | null;
  /** The only figure that a seed does not fix. */
  cpuUsPerCommand: number | null;
}

export interface Experiment {
  scenario: Scenario;
  frontRuns: number;
  results: MethodResult[];
}

export interface ExperimentOptions {
  methods: readonly Method[];
  /** Runs use the seeds from this one upwards. */
  seed: number;
  runs: number;
  /** How many log entries the attack `search` may replay, for each run and method. */
  searchEntries?: number;
  onRun?: () => void;
}

const ratio = (part: number, whole: number): number | null => (whole === 0 ? null : part / whole);

function summarise(
  method: Method,
  runs: readonly Measurement[],
  races: number,
  intervalMs: number,
): MethodResult {
  const total = (count: (run: Measurement) => number): number =>
    runs.reduce((sum, run) => sum + count(run), 0);
  const ordered = total((run) => run.ordered);
  const unordered = total((run) => run.unordered);
  const shares = (stage: 'withStage' | 'withoutStage'): Shares => ({
    jumpedPercent: ratio(100 * total((run) => run[stage].jumped), ordered),
    jumpedOtherProposerPercent: ratio(100 * total((run) => run[stage].jumpedOthers), ordered),
    outOfSequencePercent: ratio(100 * total((run) => run[stage].outOfSequence), ordered),
    frontRunsWonPercent: ratio(100 * total((run) => run[stage].racesWon), ordered && races),
    provenJumps: total((run) => run[stage].jumpedProven),
  });
  const paths = PATHS.map((path) => [path, ratio(100 * total((run) => run.paths[path]), ordered)]);
  const delays = runs.flatMap((run) => run.delaysInBatches).sort((a, b) => a - b);
  const p99 = delays[Math.ceil(0.99 * delays.length) - 1];
  const mean = delays.reduce((sum, delay) => sum + delay, 0) / delays.length;
  return {
    method,
    ordered,
    unordered,
    withProposerOrder: shares('withStage'),
    withoutProposerOrder: shares('withoutStage'),
    pathPercent: method === 'leader' || method === 'components' ? null : Object.fromEntries(paths),
    addedDelayMs: p99 === undefined ? null : { mean: mean * intervalMs, p99: p99 * intervalMs },
    cpuUsPerCommand: ratio(
      total((run) => run.cpuUs),
      ordered,
    ),
  };
}

/** Every method orders the very same logs, except that a search aims the faulty ones at each in turn. */
export function runExperiment(
  scenario: Scenario,
  { methods, seed, runs, searchEntries = DEFAULT_SEARCH_ENTRIES, onRun }: ExperimentOptions,
): Experiment {
  const measured = new Map(methods.map((method): [Method, Measurement[]] => [method, []]));
  let frontRuns = 0;
  for (let run = 0; run < runs; run++) {
    const trace = runLogModel(scenario, seed + run);
    frontRuns += trace.races.length;
    for (const [method, list] of measured) {
      const attacked = scenario.attacks.includes('search')
        ? withWorstLog(trace, scenario, { method, seed: seed + run, entries: searchEntries })
        : trace;
      list.push(measure(attacked, method, scenario.replicas));
    }
    onRun?.();
  }
  const results = [...measured].map(([method, list]) =>
    summarise(method, list, frontRuns, scenario.intervalMs),
  );
  return { scenario, frontRuns, results };
}
