// The stamps of this replica's entries. They follow its clock, and rise.
import type { Context } from '../context/context.js';

/** Clocks that differ by less are taken to agree. */
const TOLERANCE_US = 2_000_000;

export class Stamps {
  private lastUs = 0;
  private hasStamped = false;
  private agreedUs = 0;

  constructor(private readonly context: Context) {}

  /** Notes a stamp of this replica's that was found on its disk, or came back after a lost one. */
  recall(stampUs: number): void {
    if (!this.hasStamped) this.lastUs = Math.max(this.lastUs, stampUs);
  }

  /**
   * Takes each author's latest agreed stamp. Without a floor from those, one honest clock that is an hour slow would
   * give a faulty replica an hour of censorship.
   */
  agreed(latestUs: readonly number[]): void {
    this.agreedUs = latestUs.toSorted((a, b) => b - a)[this.context.faults] ?? 0;
  }

  next(): number {
    this.lastUs = this.choose();
    this.hasStamped = true;
    return this.lastUs;
  }

  private choose(): number {
    const { now, clocks, faults, quorum } = this.context;
    if (this.agreedUs < now.wallUs && this.lastUs < now.wallUs + TOLERANCE_US)
      return Math.max(now.wallUs, this.lastUs + 1);

    // An author's latest stamp may be from a clock that has been corrected since, so present clocks must bear it out.
    const clocksUs = clocks.readUs(now);
    const floorUs = Math.min(this.agreedUs, (clocksUs[faults] ?? 0) + TOLERANCE_US);
    const dueUs = Math.max(now.wallUs, floorUs + 1);
    // If stamps stayed ahead after this clock was set back, f+1 such slips over the years would move agreed time for good.
    const wasSetBack = this.lastUs > dueUs + TOLERANCE_US && clocksUs.length >= quorum;
    return wasSetBack ? dueUs : Math.max(dueUs, this.lastUs + 1);
  }
}
