// Tells a busy connection from a calm one. It counts and does not time, since the time of so few commands is mostly noise.

/** The unit is a small plain command. A client that waits for each answer stays below this rate. */
const UNITS_A_MS = 0.1;
const LEAST_BURST = 16;
/** A stall bunches anybody's commands, so a connection whose commands mostly come singly earns a larger burst. */
const MOST_BURST = 128;
const BURST_LOST_A_COMMAND = 1 / 4;

export class Cadence {
  private burst = LEAST_BURST;
  private used = 0;
  private countedAtMs = 0;
  private hasMore = false;

  /** The part of its burst that is left. It is negative while the connection is busy. */
  left(nowMs: number): number {
    if (!this.hasMore) this.used = Math.max(0, this.used - (nowMs - this.countedAtMs) * UNITS_A_MS);
    this.countedAtMs = nowMs;
    return 1 - this.used / this.burst;
  }

  /** If more is waiting to be read, the time until it is read is the replica's doing, and earns nothing. */
  count(units: number, hasMore: boolean): void {
    this.hasMore = hasMore;
    const burst = this.burst + (this.used === 0 ? 1 : -BURST_LOST_A_COMMAND);
    this.burst = Math.max(LEAST_BURST, Math.min(burst, MOST_BURST));
    this.used = Math.min(this.used + units, 2 * this.burst);
  }

  /** Being kept waiting does not make a connection any less busy. */
  wasHeldUntil(nowMs: number): void {
    this.countedAtMs = nowMs;
  }
}
