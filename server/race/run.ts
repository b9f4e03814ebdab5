// One network's experiment: start a cluster with a front-runner, send each kind of victim, and score the order.
import { setMaxListeners } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { type Cluster, faultsTolerated } from '../../sdk/protocol/cluster.js';
import { LocalCluster } from '../bench/local-cluster.js';
import { whenAborted } from '../local/stop-signal.js';
import { Random } from '../simulation/random.js';
import { Arena } from './arena.js';
import { CASES, type Case, type CaseName } from './cases.js';
import type { Delays } from './delays.js';
import { type Score, score } from './score.js';
import { meanLateMs, openSlowLink, type SlowLink } from './slow-link.js';
import { openSender, type Sender, sendVictims } from './victims.js';

/** A process that has just started is slow, which would cost the front-runner races. */
const WARM_UP_VICTIMS = 500;

export interface RacePlan {
  delays: Delays;
  cases: readonly CaseName[];
  /** For each case. */
  victims: number;
  /** Victims a second. */
  rate: number;
  seed: number;
  /** Where the temporary folder goes. */
  directory: string;
}

export interface CaseResult extends Score {
  case: CaseName;
  /** The members' keys that the front-runner held. */
  keys: number;
  /** The mean time by which the clients' links overran their delays. */
  lateMs: number;
}

export interface Watcher {
  signal: AbortSignal;
  progress(name: CaseName, answered: number): void;
}

/** The cluster as one client sees it. Addresses are no part of its id. */
async function seenFrom(cluster: Cluster, delaysMs: readonly number[], links: SlowLink[]): Promise<Cluster> {
  const replicas: Cluster['replicas'] = [];
  for (const [replica, member] of cluster.replicas.entries()) {
    const link = await openSlowLink(member.api, delaysMs[replica] ?? 0);
    links.push(link);
    replicas.push({ ...member, api: link.api });
  }
  return { ...cluster, replicas };
}

async function runCase(
  name: CaseName,
  plan: RacePlan,
  arena: Arena,
  { signal, progress }: Watcher,
): Promise<CaseResult> {
  const kind = CASES[name];
  const from = (await arena.settle()) + 1;
  const senders: Sender[] = [];
  // Opened only now, or one could take a port that a replica is about to listen on.
  const links: SlowLink[] = [];
  try {
    const views: Cluster[] = [];
    for (const delaysMs of plan.delays.clientsMs) views.push(await seenFrom(arena.cluster, delaysMs, links));
    const opened = await Promise.allSettled(
      views.map((view, client) => openSender(view, client, kind, signal)),
    );
    for (const each of opened) if (each.status === 'fulfilled') senders.push(each.value);
    for (const each of opened) if (each.status === 'rejected') throw each.reason;
    const sending = sendVictims(senders, plan, new Random(plan.seed), (answered) => progress(name, answered));
    // Once the replicas have ended, answers would be awaited in vain.
    await Promise.race([sending, whenAborted(signal)]);
    signal.throwIfAborted();
    const order = await arena.readOrder(from, await arena.settle());
    return { case: name, keys: arena.keys, ...score(await sending, order), lateMs: meanLateMs(links) };
  } finally {
    await Promise.allSettled(senders.map((sender) => sender.close()));
    for (const link of links) link.close();
  }
}

export async function runRace(plan: RacePlan, watcher: Watcher): Promise<CaseResult[]> {
  watcher.signal.throwIfAborted();
  const { replicasMs } = plan.delays;
  const folder = mkdtempSync(join(plan.directory, 'phalanx-race-'));
  const run = new AbortController();
  const { signal } = run;
  // Every client listens while it connects.
  setMaxListeners(0, signal);
  void whenAborted(watcher.signal).then(() => run.abort());
  let local: LocalCluster | undefined;
  try {
    local = await LocalCluster.create(
      folder,
      { replicas: replicasMs.length, certificates: 'ed25519', baseline: false, delaysMs: replicasMs },
      run,
    );
    const arena = new Arena(local, folder, signal);
    const results: CaseResult[] = [];
    for (const name of plan.cases) {
      const { isControl }: Case = CASES[name];
      const keys = faultsTolerated(replicasMs.length) + (isControl ? 1 : 0);
      if (keys !== arena.keys) {
        await arena.start(keys);
        const victims = Math.min(Math.ceil(plan.victims / 2), WARM_UP_VICTIMS);
        await runCase(name, { ...plan, victims }, arena, {
          signal,
          progress: () => watcher.progress(name, 0),
        });
      }
      results.push(await runCase(name, plan, arena, { ...watcher, signal }));
    }
    return results;
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    run.abort();
    await local?.stop();
    rmSync(folder, { recursive: true, force: true });
  }
}
