// Runs one past order-batch through a fresh rule, to see the state that the rule did not keep.

import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { Explanation } from '../ordering/explanation.js';
import { OrderingRule } from '../ordering/rule.js';
import { slotKey } from '../ordering/slot-key.js';
import type { AgreedLog } from '../ordering/types.js';
import type { PickedAt } from '../storage/early-picks.js';
import type { Records } from '../storage/records.js';
import { type AuthorLogs, readLogWindow } from './log-window.js';
import { comparePicks, pickedAt } from './picked-at.js';

/** About 35,000 entries, which is twice a full backlog in each of four logs. */
const MAX_LOG_BYTES = 3 * 2 ** 20;
/** The replica does nothing else meanwhile, so this stays well under a round's timeout. */
const MAX_REPLAY_MS = 400;

export interface Replay extends PickedAt {
  window: AuthorLogs[];
  /** With the order of picking. It lacks the picks that the limits left no room for. */
  picks: Map<Hex, Explanation & { order: number }>;
}

const OUT_OF_TIME = Symbol('out of time');

function openBefore(store: Records, epochs: Epochs, batch: PickedAt): (slot: Slot) => boolean {
  const parked = new Map(store.rule.parked().map((pick) => [slotKey(pick), pick.height]));
  const pickOf = (slot: Slot): PickedAt | undefined => {
    // This comes first because a restart drops parked picks, and their slots may be picked again.
    const early = batch.epoch < store.epoch ? store.earlyPicks.latest(slot, batch.epoch) : undefined;
    if (early?.epoch === batch.epoch) return early;
    const height = parked.get(slotKey(slot));
    if (height !== undefined) return pickedAt(store, slot, store.epoch, height);
    const commitment = store.commitments.inSlot(slot);
    return (
      commitment && pickedAt(store, slot, epochs.at(commitment.position).epoch, commitment.pickedAtHeight)
    );
  };
  // What is pruned was picked before every batch that can still be replayed.
  const wasOpen = (slot: Slot): boolean => {
    const pick = pickOf(slot);
    return pick ? comparePicks(pick, batch) >= 0 : !store.commitments.isPruned(slot);
  };
  const known = new Map<string, boolean>();
  return (slot) => {
    const key = slotKey(slot);
    const isOpen = known.get(key) ?? wasOpen(slot);
    known.set(key, isOpen);
    return isOpen;
  };
}

export function replayBatch(store: Records, epochs: Epochs, at: PickedAt): Replay {
  const { epoch, height } = at;
  const {
    replicas: { length: replicas },
    strategy,
  } = epochs.get(epoch) as Epoch;
  const window = readLogWindow(
    store.tablesOf(epoch),
    replicas,
    { first: height, last: height },
    MAX_LOG_BYTES,
  );
  const picks: Replay['picks'] = new Map();
  if (!window.every(({ complete }) => complete)) return { ...at, window, picks };

  const isOpen = openBefore(store, epochs, at);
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
  const rule = new OrderingRule({ replicas, strategy, proposerOrder: false, onPick });
  try {
    if (rule.apply(earlier).picked.length > 0)
      throw new Error('the stored logs and commitments do not fit together');
    rule.apply(batch);
  } catch (error) {
    if (error !== OUT_OF_TIME) throw error;
  }
  return { ...at, window, picks };
}
