// Asks for a plan's switch, and waits until the new members order.
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchLinksFrom } from '../../../sdk/fetch-links.js';
import { quorumSize } from '../../../sdk/protocol/cluster.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import type { PlanFile } from '../../node/plan-file.js';
import { checkOpen, epochsNow } from './approve.js';
import { CALL_TIMEOUT_MS, handOver, standingOf } from './call-members.js';
import { type Awaited, nameOf, progressOfPlans } from './progress.js';

const POLL_MS = 250;
/** How long the new members may take to enter their epoch before the missing ones are named. */
const ENTRY_MS = 15_000;

export interface Applied {
  epochs: Epochs;
  epoch: Epoch;
  /** The members that were not seen to order in it. */
  absent: string[];
  hasQuorum: boolean;
}

export function checkApprovals({ epochs, approvals }: PlanFile): void {
  const { replicas } = epochs.newest;
  const needed = quorumSize(replicas.length);
  if (approvals.size >= needed) return;
  const missing = replicas.filter(({ key }) => !approvals.has(key)).map((member) => nameOf(epochs, member));
  throw new PhalanxError(
    'too-few-approvals',
    `the plan needs ${needed} approvals, and has ${approvals.size}`,
    {
      remedy: `Have it signed with "phalanx epoch sign". It has no approval of ${missing.join(', ')}.`,
    },
  );
}

async function awaitEntry(epochs: Epochs, epoch: Epoch): Promise<Applied> {
  const { replicas } = epochs.newest;
  for (const endMs = performance.now() + ENTRY_MS; ; await sleep(POLL_MS)) {
    const standings = await Promise.all(replicas.map(standingOf));
    const absent = replicas.filter(
      (_, place) => !standings[place]?.ready || (standings[place].epoch ?? 0) < epoch.epoch,
    );
    const hasQuorum = replicas.length - absent.length >= quorumSize(replicas.length);
    const isAll = absent.length === standings.filter((standing) => !standing).length;
    if ((hasQuorum && isAll) || performance.now() > endMs)
      return { epochs, epoch, hasQuorum, absent: absent.map((member) => nameOf(epochs, member)) };
  }
}

/** It may be run again, also after the plan has taken effect. `waiting` is called after each look. */
export async function applyPlan(
  file: PlanFile,
  timeoutMs: number,
  waiting: (awaited: Awaited[]) => void,
): Promise<Applied> {
  const number = file.epochs.newest.epoch + 1;
  const epochs = await epochsNow(file);
  const apis = new Set([...file.epochs.newest.replicas, ...file.plan.terms.replicas].map(({ api }) => api));
  let [isTaken, refusals]: [boolean, string[]] = [false, []];
  for (const endMs = performance.now() + timeoutMs; epochs.get(number)?.epochId !== file.epochId; ) {
    checkOpen(file, epochs);
    checkApprovals(file);
    if (refusals.length > 0 && !isTaken)
      throw new PhalanxError('bad-plan', `no replica took the plan: ${refusals.join('; ')}`);
    if (performance.now() > endMs) {
      throw new PhalanxError('timeout', `the plan has not taken effect within ${timeoutMs / 1000} s`, {
        remedy:
          'It still will, once its members are ready. Run this again to wait, or see "phalanx epoch status".',
      });
    }
    const progress = (await progressOfPlans(epochs)).find(({ epochId }) => epochId === file.epochId);
    if (progress) waiting(progress.enoughReady ? [] : progress.awaited);
    if (!isTaken || !progress?.applied) {
      const outcome = await handOver(file, true);
      [isTaken, refusals] = [isTaken || outcome.takers > 0, outcome.refusals];
    }
    await sleep(POLL_MS);
    await Promise.all([...apis].map((api) => fetchLinksFrom(api, epochs, CALL_TIMEOUT_MS)));
  }
  return awaitEntry(epochs, epochs.get(number) as Epoch);
}
