// When a command was picked, which for a parked one may be epochs before its position.
import type { Slot } from '../../sdk/protocol/command.js';
import type { PickedAt } from '../storage/early-picks.js';
import type { Records } from '../storage/records.js';

/** `epoch` is the one in which the height was stored: that of the position, or the current one for a parked pick. */
export const pickedAt = (store: Records, slot: Slot, epoch: number, height: number): PickedAt =>
  (height === 0 && store.earlyPicks.latest(slot, epoch)) || { epoch, height };

/** Whether the logs that led to a pick are gone. A parked command can be kept for longer than they are. */
export const isPickPruned = ({ floor }: Records, at: PickedAt): boolean =>
  floor.position > 0 && comparePicks(at, floor) <= 0;

/** Negative if `a` came first. */
export const comparePicks = (a: PickedAt, b: PickedAt): number => a.epoch - b.epoch || a.height - b.height;
