// Runs one past order-batch through a fresh rule, to see the state that the rule did not keep.

import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Explanation } from '../ordering/explanation.js';
import { OrderingRule } from '../ordering/rule.js';
import { slotKey } from '../ordering/slot-key.js';
import type { AgreedLog } from '../ordering/types.js';
import type { Records } from '../storage/records.js';
import { type AuthorLogs, readLogWindow } from './log-window.js';

/** About 35,000 entries, which is twice a full backlog in each of four logs. */
const MAX_LOG_BYTES = 3 * 2 ** 20;
/** The replica does nothing else meanwhile, so this stays well under a round's timeout. */
const MAX_REPLAY_MS = 400;

export interface Replay {
  height: number;
  window: AuthorLogs[];
  /** With the order of picking. It lacks the picks that the limits left no room for. */
  picks: Map<Hex, Explanation & { order: number }>;
}

const OUT_OF_TIME = Symbol('out of time');

function openBefore(store: Records, height: number): (slot: Slot) => boolean {
  const pickedAt = new Map(store.rule.parked().map((pick) => [slotKey(pick), pick.height]));
  return (slot) => {
    const key = slotKey(slot);
    const at =
      pickedAt.get(key) ?? store.commitments.inSlot(slot)?.pickedAtHeight ?? Number.POSITIVE_INFINITY;
    pickedAt.set(key, at);
    return at >= height;
  };
}

export function replayBatch(store: Records, cluster: Cluster, height: number): Replay {
  const replicas = cluster.replicas.length;
  const window = readLogWindow(store, replicas, { first: height, last: height }, MAX_LOG_BYTES);
  const picks: Replay['picks'] = new Map();
  if (!window.every(({ complete }) => complete)) return { height, window, picks };

  const isOpen = openBefore(store, height);
  const [earlier, batch]: [AgreedLog[], AgreedLog[]] = [[], []];
  for (const { agreed, agreedBefore } of window) {
    for (const { author, number, entries } of agreed) {
      (number <= agreedBefore ? earlier : batch).push({ author, entries: entries.filter(isOpen) });
    }
  }

  const endMs = performance.now() + MAX_REPLAY_MS;
  const onPick = (explanation: Explanation): void => {
    picks.set(explanation.pick.digest, { ...explanation, order: picks.size });
    // The rule has no other way to stop in the middle of a batch.
    if (performance.now() > endMs) throw OUT_OF_TIME;
  };
  const rule = new OrderingRule({ replicas, strategy: cluster.strategy, proposerOrder: false, onPick });
  try {
    if (rule.apply(earlier).picked.length > 0)
      throw new Error('the stored logs and commitments do not fit together');
    rule.apply(batch);
  } catch (error) {
    if (error !== OUT_OF_TIME) throw error;
  }
  return { height, window, picks };
}
