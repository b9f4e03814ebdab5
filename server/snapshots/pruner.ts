// Raises the floor of the history as far as the retention asks and the snapshots allow, and deletes what lies below.
import type { Tip } from '../execution/ports.js';
import { comparePoints, type Point } from '../storage/floor.js';
import { ifReadable } from '../storage/integrity.js';
import { firstLogsOf } from './format.js';
import type { Offers } from './offers.js';
import { isPruning, type Surroundings } from './ports.js';
import type { Shelf } from './shelf.js';

const NO_SNAPSHOTS = 'it keeps all that follows the older of the last two snapshots that a quorum has signed';
const SUCCESSORS_BEHIND =
  'too few members of the next epoch have caught up, and the others may need this history';

export class Pruner {
  /** Why more is kept than the retention asks for. */
  heldBy: string | undefined;
  private sweptFloor: Point | undefined;

  constructor(
    private readonly parts: Surroundings,
    private readonly shelf: Shelf,
    private readonly offers: Offers,
  ) {}

  /** Works through about so many bytes. False if there was nothing to do. */
  advance(bytes: number, wallUs: number): boolean {
    const { store, epochs, retention } = this.parts;
    // Without a retention, what a replica had before it took a snapshot is no longer served, but stays in the file.
    if (!isPruning(retention)) return false;
    if (this.sweptFloor === store.floor && !this.raise(bytes, wallUs)) return false;
    const { floor } = store;
    const keepsAbandoned = (epochs.lastRestart?.epoch ?? 0) > floor.epoch;
    if (store.sweeper.sweepHistory(floor, keepsAbandoned, bytes)) this.sweptFloor = floor;
    return true;
  }

  /** Gives up the history through the batch that holds a position. */
  forgetThrough(position: number): boolean {
    const batch = this.parts.store.sweeper.batchAround(position);
    if (!batch) return this.hold(`the checkpoint of position ${position} is damaged`);
    return this.raiseTo({ ...batch, epoch: this.parts.epochs.at(batch.position).epoch });
  }

  /** True if the floor rose. */
  private raise(bytes: number, wallUs: number): boolean {
    const { store, retention } = this.parts;
    const { floor, sweeper } = store;
    const isAwaited = this.shelf.limit !== undefined && !this.areSuccessorsPast(this.shelf.limit);
    const limit = isAwaited ? undefined : this.shelf.limit;
    const isTooLarge = sweeper.usedBytes() - this.shelf.bytes > (retention.bytes ?? Number.POSITIVE_INFINITY);
    // Agreed time, so that one clock which jumps ahead costs no history.
    const nowUs = Math.min(wallUs, sweeper.lastTimestamp() ?? floor.timestamp);
    const oldUs = nowUs - (retention.age ?? Number.POSITIVE_INFINITY) * 1e6;
    const isDue = (timestamp: number): boolean => isTooLarge || timestamp < oldUs;
    this.heldBy = undefined;
    if (!limit || limit.position <= floor.position) {
      // Batches that release nothing take room too.
      if (limit && comparePoints(floor, limit) < 0 && isDue(limit.timestamp)) return this.raiseTo(limit);
      const isNextDue = sweeper.sliceEnd(floor.position, floor.position + 1, 1, isDue) > floor.position;
      return isNextDue && this.hold(isAwaited ? SUCCESSORS_BEHIND : NO_SNAPSHOTS);
    }
    const end = sweeper.sliceEnd(floor.position, limit.position, bytes / 2, isDue);
    if (end === floor.position) return false;
    const batch = sweeper.batchAround(end);
    const through = batch && !isDue(batch.timestamp) ? batch.first - 1 : end;
    return through > floor.position && this.forgetThrough(through);
  }

  /** After a cut only the new members can vouch for state, so f+1 honest ones must be able to replay up to it. */
  private areSuccessorsPast(limit: Point): boolean {
    const { epochs, planned } = this.parts;
    const successors = limit.epoch < epochs.newest.epoch ? [epochs.newest, ...planned()] : planned();
    return successors.every((terms) => this.offers.haveReached(terms, limit));
  }

  private raiseTo({ epoch, height, position, chain, timestamp }: Point & Tip): boolean {
    const { store, epochs, portability } = this.parts;
    const cursors =
      height === 0 ? [] : ifReadable(() => store.tablesOf(epoch).rule.lastCursors(height)?.cursors);
    if (!cursors) return this.hold(`the cursors of height ${height} are damaged`);
    const recalled = portability.recalled(epochs.get(epoch)?.replicas.length ?? 0);
    const firstDecision = Math.max(1, height - recalled + 1);
    store.raiseFloor({
      epoch,
      height,
      position,
      chain,
      timestamp,
      firstDecision,
      firstLogs: firstLogsOf(cursors),
    });
    this.shelf.dropBelowFloor();
    return true;
  }

  private hold(reason: string): false {
    this.heldBy = reason;
    return false;
  }
}
