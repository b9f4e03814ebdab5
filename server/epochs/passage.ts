// What a replica does to its database as it leaves one epoch for a later one.
import { toBase64 } from '../../sdk/protocol/bytes.js';
import { type Epoch, placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { Link } from '../../sdk/protocol/epochs/link.js';
import { staleDisk } from '../context/context.js';
import type { Cut } from '../execution/ports.js';
import type { Receipts } from '../replica/receipts.js';
import { isMarkedForRecovery, recoverAcrossCut } from '../replica/recovery.js';
import { forgottenLog, installHistory, installState } from '../snapshots/install.js';
import type { Snapshot } from '../snapshots/snapshot.js';
import { setOwner } from '../storage/owner.js';
import type { Store } from '../storage/store.js';
import { type Belongings, belongingsOf, carryOver, type Pending } from './carry.js';
import type { Seat } from './equipment.js';

/** An epoch, and who this replica is in it. */
export interface Place {
  epoch: Epoch;
  seat: Seat;
}

/** Undefined if the switch has no receipt here. */
export function linkAfter(store: Store, receipts: Receipts, ended: Epoch, cut: Cut): Link | undefined {
  const receipt = receipts.at(cut.position);
  const [commitment] = receipt ? store.commitments.page(cut.position, 1, 1) : [];
  if (!commitment || !receipt) return undefined;
  return { epoch: ended.epoch + 1, id: cut.epochId, switch: toBase64(commitment.body), receipt };
}

const twoEnds = ({ epoch }: Epoch): Error =>
  new Error(`epoch ${epoch} has two ends: more than f of its replicas are faulty`);

export function checkCut(store: Store, ended: Epoch, cut: Cut, next: Epoch): void {
  const isOtherChain = next.restart && next.restart.chain !== store.commitments.tip().chain;
  if (next.epochId !== cut.epochId || next.after !== cut.last || isOtherChain) throw twoEnds(ended);
}

/** `cutHeight` is that of the cut, or less. */
function moveOn(store: Store, epochs: Epochs, from: Place, to: Place, cutHeight: number): Belongings {
  const { epoch: next, seat: nextSeat } = to;
  const belongings = belongingsOf(store, from.epoch, from.seat.self, next);
  carryOver(store, belongings, next, recoverAcrossCut(store.meta, cutHeight));
  const firstPlace = placeOf(epochs.first, nextSeat.key.publicKey);
  if (nextSeat.self >= 0)
    setOwner(store.meta, {
      clusterId: next.id,
      replica: firstPlace < 0 ? nextSeat.key.publicKey : firstPlace,
    });
  store.enter(next.epoch);
  return belongings;
}

export function crossCut(store: Store, epochs: Epochs, from: Place, to: Place, cut: Cut): Belongings {
  store.earlyPicks.keepParked(from.epoch.epoch);
  // A restart keeps nothing that had no position.
  if (to.epoch.restart) store.abandonedPicks.takeParked(store);
  return moveOn(store, epochs, from, to, cut.height);
}

/** Installs a snapshot of the same epoch, or of any later one. Returns the commands that its terms refuse. */
export function leap(store: Store, epochs: Epochs, from: Place, to: Place, snapshot: Snapshot): Pending[] {
  const { self } = to.seat;
  const { position } = store.commitments.tip();
  if (position > (epochs.get(from.epoch.epoch + 1)?.after ?? snapshot.header.position))
    throw twoEnds(from.epoch);
  const cutHeight = store.rule.cut()?.height ?? (store.rule.lastCursors()?.height ?? 0) + 1;
  installState(store, snapshot);
  const dropped = from.epoch === to.epoch ? [] : moveOn(store, epochs, from, to, cutHeight).dropped;
  const forgotten = isMarkedForRecovery(store.meta) ? undefined : forgottenLog(store, snapshot, self);
  if (forgotten) throw staleDisk(`log ${forgotten} of replica ${to.epoch.numbers[self]}`);
  installHistory(store, snapshot);
  return dropped;
}
