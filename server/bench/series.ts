// Sets of runs: the paper's table, and a curve of latency against throughput.
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { LatencyMatrix } from '../simulation/latency-matrix.js';
import type { BenchPlan, BenchResult } from './run.js';

type Run = (change: Partial<BenchPlan>) => Promise<BenchResult>;

const CURVE_SHARES = [0.1, 0.3, 0.5, 0.7, 0.9];

export const SERIES = {
  /** One to four proposers, beside plain HotStuff in batches of 200 and 800. */
  async paper(run: Run): Promise<BenchResult[]> {
    const results: BenchResult[] = [];
    for (const proposers of [1, 2, 3]) results.push(await run({ proposers, batch: 200 }));
    for (const batch of [200, 800]) {
      for (const baseline of [false, true]) results.push(await run({ proposers: 4, batch, baseline }));
    }
    return results;
  },

  /** The two systems take turns, since a machine's speed drifts. */
  async curve(run: Run): Promise<BenchResult[]> {
    const peak = (await run({ rate: 'max' })).requestsPerSecond;
    const results: BenchResult[] = [];
    for (const share of CURVE_SHARES) {
      for (const baseline of [false, true])
        results.push(await run({ rate: Math.ceil(peak * share), baseline }));
    }
    return results;
  },
};

/** One-way delays between replicas that are dealt out over the sites. A name may be any part of a site's. */
export function delaysBetween(
  matrix: LatencyMatrix,
  names: readonly string[] | undefined,
  replicas: number,
): number[][] {
  const find = (name: string): number => {
    const matching = matrix.sites.filter((site) => site.toLowerCase().includes(name.toLowerCase()));
    if (matching.length === 1) return matrix.sites.indexOf(matching[0] as string);
    throw new PhalanxError(
      'unknown-site',
      `${JSON.stringify(name)} matches ${matching.length} sites of the latency matrix`,
      {
        remedy: `Choose from: ${(matching.length > 0 ? matching : matrix.sites).join('; ')}`,
      },
    );
  };
  const sites = names?.map(find) ?? [...matrix.sites.keys()];
  const placed = Array.from({ length: replicas }, (_, replica) => sites[replica % sites.length] as number);
  return placed.map((from) => placed.map((to) => (matrix.roundTripMs[from]?.[to] ?? 0) / 2));
}
