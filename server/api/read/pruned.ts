// What a client is told in place of a record that is no longer kept.
import type { Slot } from '../../../sdk/protocol/command.js';
import { slotPruned } from '../../mempool/admission.js';
import { PrunedError } from '../../storage/floor.js';
import type { Records } from '../../storage/records.js';
import { Problem } from '../http/problems.js';

type Kept = Pick<Records, 'floor'>;

export const oldestIn = ({ floor }: Kept): number => floor.position + 1;

export const prunedPosition = (store: Kept, position: number): Problem =>
  Problem.pruned(new PrunedError(`position ${position}`, store.floor).message, oldestIn(store));

export const prunedSlot = (store: Kept, slot: Slot): Problem =>
  Problem.pruned(slotPruned(slot).detail, oldestIn(store));

/** For logs and decisions, which have numbers of their own. `first` is Infinity if none of the epoch is left. */
export function refuseIfPruned(store: Kept, what: string, from: number, first: number): void {
  if (from >= first) return;
  const isAnyKept = Number.isFinite(first);
  const rest = isAnyKept ? `the first that is kept is ${first}` : 'so is the rest of that epoch';
  throw Problem.pruned(`${what} is pruned, and ${rest}`, oldestIn(store), isAnyKept ? first : undefined);
}
