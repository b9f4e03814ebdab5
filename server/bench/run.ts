// One run of the benchmark: warm up, find the peak, hold a steady rate below it, and check the order.
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fetchLinks } from '../../sdk/fetch-links.js';
import { type Client, connect } from '../../sdk/index.js';
import { type Cluster, sealingOf } from '../../sdk/protocol/cluster.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { type Ceiling, type Costs, ceilingOf, measureCosts } from './ceiling.js';
import { checkEachOnce } from './check.js';
import { Load, type Phase } from './load.js';
import { LocalCluster, type LocalPlan } from './local-cluster.js';
import { Target } from './target.js';

/** Without a given rate, the steady phase asks for this part of the peak. Commands that come one by one cost more. */
const STEADY_SHARE = 0.6;
const SETTLE_SECONDS = 1;

const LINKS_TIMEOUT_MS = 3000;

export interface BenchPlan extends LocalPlan {
  /** A running cluster, in place of a local one. */
  cluster?: Epochs;
  /** Where the temporary folder goes. */
  directory: string;
  proposers: number;
  batch: number;
  requestBytes: number;
  sealed?: boolean;
  seconds: number;
  /** V8 compiles the hot code anew in every process. */
  warmUpSeconds: number;
  /** Requests a second, or "max" for as many as are answered. */
  rate?: number | 'max';
  /** For each proposer. */
  inFlight?: number;
  /** Requests to order before measuring. */
  history: number;
  /** Replicas to stop before measuring. */
  down: number;
}

export interface BenchResult extends Phase {
  system: 'phalanx' | 'hotstuff';
  sealed: boolean;
  proposers: number;
  batch: number;
  requestBytes: number;
  peakRequestsPerSecond: number | null;
  offeredRequestsPerSecond: number | null;
  ceilingRequestsPerSecond: number;
  ceiling: Omit<Ceiling, 'requestsPerSecond'>;
  /** Of all replicas and this process together. */
  cpuUsPerRequest: number;
  totalRequests: number;
  failedRequests: number;
  pageMs: number;
  restartMs: number | null;
  replicas: { replica: number; memoryBytes: number; diskBytes: number | null }[];
}

export interface Watcher {
  signal: AbortSignal;
  /** Told what is going on, with a way to count the answers so far. */
  stage(name: string, answered?: () => number): void;
}

/** Enough to fill the pipeline: a few waves of work, and the round trips of a commit. */
function defaultInFlight({ proposers, batch, delaysMs }: BenchPlan): number {
  const farthestMs = Math.max(0, ...(delaysMs?.flat() ?? []));
  return Math.ceil(((batch < 20 ? 1280 : 128) + 8 * farthestMs) / proposers);
}

/** Plain HotStuff opens no envelope, so it stays plain in a series of sealed runs. */
const isSealed = ({ sealed, baseline }: BenchPlan, cluster: Cluster): boolean =>
  (sealed === true && !baseline) || sealingOf(cluster) === 'required';

/** Runs `drive` for as long as `watch` takes. */
async function during<T>(drive: (done: () => boolean) => Promise<void>, watch: () => Promise<T>): Promise<T> {
  let done = false;
  const watched = watch().finally(() => {
    done = true;
  });
  return (await Promise.all([watched, drive(() => done)]))[0];
}

async function measure(
  plan: BenchPlan,
  target: Target,
  clients: Client[],
  sampleCosts: () => Costs,
  watcher: Watcher,
): Promise<BenchResult> {
  const { proposers, batch, requestBytes, seconds, rate } = plan;
  watcher.stage('Measuring the ceiling');
  const costsBefore = sampleCosts();
  const load = new Load(clients, batch, requestBytes, watcher.signal);
  const stage = (name: string): void => watcher.stage(name, () => load.answered);
  const saturate = (done: () => boolean): Promise<void> =>
    load.saturate(Math.min(plan.inFlight ?? Infinity, defaultInFlight(plan)), done);
  const from = (await target.position(target.running[0] ?? 0)) + 1;

  stage('Warming up');
  await during(saturate, () => load.observe(plan.warmUpSeconds));
  stage('Building the history');
  await saturate(() => load.sent >= plan.history);
  const settled = (length: number) => () => load.observe(SETTLE_SECONDS).then(() => load.observe(length));
  stage('Finding the peak');
  const peak = rate === undefined ? await during(saturate, settled(seconds / 2)) : undefined;
  const offered = peak ? Math.round(peak.requestsPerSecond * STEADY_SHARE) : rate;
  if (load.failed.size > 0) throw load.firstError;

  stage('Measuring');
  const drive =
    typeof offered === 'number'
      ? (done: () => boolean) => load.pace(offered, done)
      : (done: () => boolean) => load.saturate(plan.inFlight ?? defaultInFlight(plan), done);
  const { phase, usage, cpuUs } = await during(drive, async () => {
    await load.observe(SETTLE_SECONDS);
    const [before, ownBefore, answeredBefore] = [await target.usage(), process.cpuUsage(), load.answered];
    const phase = await load.observe(seconds);
    const usage = await target.usage();
    const { user, system } = process.cpuUsage(ownBefore);
    const replicasUs = usage.reduce(
      (sum, { cpuSeconds }, i) => sum + 1e6 * (cpuSeconds - (before[i]?.cpuSeconds ?? 0)),
      0,
    );
    return { phase, usage, cpuUs: (replicasUs + user + system) / (load.answered - answeredBefore) };
  });

  watcher.stage('Checking that each request is held once');
  const pageMs = await target.pageMs(await checkEachOnce(target, clients, load, from));
  const local = target instanceof LocalCluster ? target : undefined;
  const replicas = usage.map(({ memoryBytes }, i) => {
    const replica = target.running[i] as number;
    return { replica, memoryBytes, diskBytes: local?.diskBytes(replica) ?? null };
  });
  const { requestsPerSecond: ceilingRequestsPerSecond, ...ceilingParts } = ceilingOf(
    [costsBefore, sampleCosts()],
    target.cluster.replicas.length,
    batch,
  );
  return {
    system: plan.baseline ? 'hotstuff' : 'phalanx',
    sealed: isSealed(plan, target.cluster),
    proposers,
    batch,
    requestBytes,
    ...phase,
    peakRequestsPerSecond: peak?.requestsPerSecond ?? null,
    offeredRequestsPerSecond: typeof offered === 'number' ? offered : null,
    ceilingRequestsPerSecond,
    ceiling: ceilingParts,
    cpuUsPerRequest: Math.round(100 * cpuUs) / 100,
    totalRequests: load.answered,
    failedRequests: load.failed.size,
    pageMs,
    restartMs: (await local?.restartMs(0)) ?? null,
    replicas,
  };
}

export async function runBench(plan: BenchPlan, watcher: Watcher): Promise<BenchResult> {
  watcher.signal.throwIfAborted();
  const folder = mkdtempSync(join(plan.directory, 'phalanx-bench-'));
  const clients: Client[] = [];
  let local: LocalCluster | undefined;
  const run = new AbortController();
  const { signal } = run;
  const interrupt = (): void => run.abort();
  watcher.signal.addEventListener('abort', interrupt);
  const closeClients = (): Promise<unknown> => Promise.allSettled(clients.map((client) => client.close()));
  // Ctrl-C ends the replicas too, so whatever waits for their answers would wait in vain.
  signal.addEventListener('abort', closeClients);
  try {
    if (!plan.cluster) {
      watcher.stage('Starting the replicas');
      local = await LocalCluster.create(folder, plan, run);
      await local.start();
      await local.stop(local.running.splice(plan.replicas - plan.down));
    }
    if (plan.cluster) await fetchLinks(plan.cluster, LINKS_TIMEOUT_MS);
    const target = local ?? new Target(plan.cluster?.newest as Cluster, signal);
    const options = {
      cluster: plan.cluster?.toFile() ?? target.cluster,
      // The operator chose this file, and the SDK takes one with a restart only on such a word.
      ...(plan.cluster?.lastRestart && { epochId: plan.cluster.lastRestart.epochId }),
      sealed: isSealed(plan, target.cluster),
      requestsPerCommand: plan.batch,
      commandsInFlight: plan.inFlight ?? 2 * defaultInFlight(plan),
      timeoutMs: 120_000,
      signal,
    };
    while (clients.length < plan.proposers) clients.push(await connect(options));
    return await measure(plan, target, clients, () => measureCosts(folder, plan.batch, plan.requestBytes), {
      ...watcher,
      signal,
    });
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    watcher.signal.removeEventListener('abort', interrupt);
    await closeClients();
    await local?.stop();
    rmSync(folder, { recursive: true, force: true });
  }
}
