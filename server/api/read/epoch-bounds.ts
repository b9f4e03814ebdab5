// How much of an epoch's evidence belongs to the history. Replicas certify a little more while they wait for the cut's
// receipt, which is never executed, and which differs between them.
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import { readDecision } from '../../consensus/hotstuff/block.js';
import { Problem } from '../http/problems.js';
import type { History } from './history.js';

export function epochNumbered({ epochs }: History, number: number): Epoch {
  const epoch = epochs.get(number);
  if (epoch) return epoch;
  throw new Problem('not-found', `epoch ${number} is past this replica's last, ${epochs.newest.epoch}`);
}

const isOver = ({ cluster, store }: History, { epoch }: Epoch): boolean =>
  epoch < cluster.epoch || store.tablesOf(epoch).rule.cut() !== undefined;

/** The number of the author's last log that was agreed at the cut. */
export function lastLogOf(history: History, epoch: Epoch, author: number): number {
  if (!isOver(history, epoch)) return Number.POSITIVE_INFINITY;
  return history.store.tablesOf(epoch.epoch).rule.lastCursors()?.cursors[author]?.agreed ?? 0;
}

/** The height of the cut, or of the later block whose proof is the one that shows the cut to be decided. */
export function lastHeightOf(history: History, epoch: Epoch): number {
  if (!isOver(history, epoch)) return Number.POSITIVE_INFINITY;
  const { rule, consensus } = history.store.tablesOf(epoch.epoch);
  const cut = rule.lastCursors()?.height;
  if (cut === undefined) return 0;
  for (let height = cut; ; height++) {
    const [decision] = consensus.decisions(height, 1, 1);
    if (!decision || readDecision(decision, epoch.replicas.length).commit) return height;
  }
}
