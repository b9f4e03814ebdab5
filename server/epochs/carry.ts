// Takes a replica's pending commands across a cut, so that the boundary changes nobody's place in its receive order.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { decode, encode } from '../../sdk/protocol/codec.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { CommandRules } from '../mempool/admission.js';
import { carryLimitOf } from '../mempool/carry-limit.js';
import { CARRIED, decodeLog, type Entry, readEntry, writeEntry } from '../mempool/log.js';
import { MAX_PAGE_LOGS, PAGE_BYTES } from '../mempool/messages.js';
import { type Claim, claimOf } from '../mempool/pool.js';
import { slotKey } from '../ordering/slot-key.js';
import type { Store } from '../storage/store.js';

export interface Pending extends Claim {
  bodyId: number;
}

export interface Belongings {
  /** What this replica had given a place, in that order, with its stamps. */
  placed: (Pending & { timestamp: number })[];
  heldBack: Pending[];
  /** What the new terms refuse. Their slots are free again. */
  dropped: Pending[];
  /** Bodies that were only kept for others' logs, whose authors carry them. */
  unneeded: Pending[];
  /** Picks that wait for an earlier slot. They are agreed, so no terms can drop them. */
  parked: Pending[];
}

/** The entries of this replica's signed logs that may still be open. */
function* signedEntries(store: Store, { replicas }: Epoch, self: number): Iterable<Entry> {
  if (self < 0) return;
  let number = store.rule.lastCursors()?.cursors[self]?.oldestOpen ?? 1;
  for (let isAll = false; !isAll; ) {
    const page = store.logs.page(self, number, MAX_PAGE_LOGS, PAGE_BYTES);
    for (const { bytes } of page) yield* decodeLog(bytes, replicas.length).entries;
    number += page.length;
    isAll = page.length === 0;
  }
  const outstanding = store.logs.proposal(self, number);
  if (outstanding) yield* decodeLog(outstanding.bytes, replicas.length).entries;
}

/** Reads what is pending at the cut of `ended`, in which this replica had the place `self`. */
export function belongingsOf(store: Store, ended: Epoch, self: number, next: Epoch): Belongings {
  const rules = new CommandRules(next);
  const parked = new Set(store.rule.parked().map(({ digest }) => digest));
  const all: Belongings = { placed: [], heldBack: [], dropped: [], unneeded: [], parked: [] };
  const rest = new Map<Hex, Pending & { held: boolean; timestamp: number | undefined }>();
  for (const { id, body, held, entry } of store.bodies.pending()) {
    const command = decodeCommand(ended.id, body);
    const pending = { ...claimOf(command), bodyId: id };
    if (parked.has(command.digest)) {
      all.parked.push(pending);
      continue;
    }
    const timestamp = entry && decode(entry, (reader) => readEntry(reader, ended.replicas.length)).timestamp;
    if (rules.checkForm(command)) all.dropped.push(pending);
    else rest.set(command.digest, { ...pending, held, timestamp });
  }
  for (const { digest, timestamp } of signedEntries(store, ended, self)) {
    const pending = rest.get(digest);
    if (pending && rest.delete(digest)) all.placed.push({ ...pending, timestamp });
  }
  const unsigned: Belongings['placed'] = [];
  for (const { timestamp, held, ...pending } of rest.values()) {
    if (timestamp !== undefined) unsigned.push({ ...pending, timestamp });
    else all[held ? 'heldBack' : 'unneeded'].push(pending);
  }
  all.placed = all.placed.concat(unsigned.sort((a, b) => a.timestamp - b.timestamp));
  return all;
}

/** Splits off what cannot keep its place: all past the limit, and all behind a gap in its proposer's sequence. */
function within(
  store: Store,
  placed: Belongings['placed'],
  next: Epoch,
): [kept: Belongings['placed'], rest: Pending[]] {
  const limit = carryLimitOf(next);
  const filled = new Map(store.rule.parked().map((pick) => [slotKey(pick), 0]));
  const parked = new Set(filled.keys());
  const released = new Map<Hex, number>();
  const follows = ({ proposer, sequence }: Pending): boolean => {
    if (!released.has(proposer)) released.set(proposer, store.commitments.lastSequence(proposer));
    let earlier = sequence - 1;
    while (parked.has(slotKey({ proposer, sequence: earlier }))) earlier--;
    return earlier <= (released.get(proposer) ?? 0) || filled.has(slotKey({ proposer, sequence: earlier }));
  };
  const [kept, rest]: [Belongings['placed'], Pending[]] = [[], []];
  let bytes = 0;
  for (const pending of placed) {
    const rivals = filled.get(slotKey(pending)) ?? 0;
    const fits = kept.length < limit.commands && bytes + pending.size <= limit.bytes && rivals < limit.rivals;
    if (fits && follows(pending)) {
      kept.push(pending);
      filled.set(slotKey(pending), rivals + 1);
      bytes += pending.size;
    } else rest.push(pending);
  }
  return [kept, rest];
}

/**
 * Marks the pending commands as the next epoch's replica will find them. One that must recover there may have signed
 * its first logs already, so it can give no command its old place.
 */
export function carryOver(store: Store, belongings: Belongings, next: Epoch, mustRecover: boolean): void {
  const { bodies } = store;
  const [kept, displaced] = mustRecover ? [[], belongings.placed] : within(store, belongings.placed, next);
  for (const { bodyId } of [...belongings.dropped, ...belongings.unneeded]) bodies.discard(bodyId);
  // An old entry may name an author's place that the next epoch does not have.
  for (const { bodyId } of belongings.parked) bodies.mark(bodyId, false, undefined);
  for (const { bodyId } of displaced) bodies.mark(bodyId, true, undefined);
  // The order is read back from the stamps, which a clock that was set back may have left out of step with it.
  let laterUs = Number.POSITIVE_INFINITY;
  for (const pending of kept.toReversed()) {
    laterUs = Math.min(pending.timestamp, laterUs - 1);
    bodies.mark(
      pending.bodyId,
      false,
      encode({ ...pending, timestamp: laterUs, source: CARRIED }, writeEntry),
    );
  }
}
