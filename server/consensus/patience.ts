// How long to wait for a leader. A fixed timeout must allow for the worst network, and a faulty leader may use all of it.
import type { Context } from '../context/context.js';

const LEAST_MS = 20;
const ROUND_TRIPS = 3;
const SPREADS = 2;
/** Of the wait, for a leader that has lately let a round time out. */
const SUSPECTS_PART = 1 / 3;
/** How long a leader stays a suspect, and how long the wait stays doubled. */
const MEMORY_MS = 20_000;
const MAX_DOUBLINGS = 10;

export class Patience {
  private doublings = 0;
  private changedAtMs = 0;
  /** By leader, when this replica last gave up on a round of its. */
  private readonly gaveUpAtMs = new Map<number, number>();

  constructor(private readonly context: Context) {}

  /** Endless until a round trip is measured. `gatherMs` is the longest that an honest leader waits on purpose. */
  waitMs(leader: number, gatherMs: number): number {
    const { roundTrip, nowMs } = this.context;
    if (this.doublings > 0 && nowMs > this.changedAtMs + MEMORY_MS) this.change(-1);
    const tripMs = roundTrip.ms ?? Number.POSITIVE_INFINITY;
    const waitMs = (LEAST_MS + gatherMs + ROUND_TRIPS * tripMs) * 2 ** this.doublings;
    // Under load some turns are far longer than most, a suspect's too.
    return (this.suspects(leader) ? waitMs * SUSPECTS_PART : waitMs) + SPREADS * roundTrip.pings.spreadMs;
  }

  /** True for at most f leaders at a time. */
  suspects(leader: number): boolean {
    return (this.gaveUpAtMs.get(leader) ?? Number.NEGATIVE_INFINITY) > this.context.nowMs - MEMORY_MS;
  }

  /** Of more than f leaders one is honest, so the wait was too short. Giving up on faulty ones alone never stretches it. */
  gaveUpOn(leader: number): void {
    const { nowMs, faults } = this.context;
    // A short wait proves nothing, and an honest leader must get a full one again.
    if (this.suspects(leader)) return;
    this.gaveUpAtMs.set(leader, nowMs);
    if ([...this.gaveUpAtMs.keys()].filter((other) => this.suspects(other)).length <= faults) return;
    this.gaveUpAtMs.clear();
    this.change(1);
  }

  private change(by: 1 | -1): void {
    this.doublings = Math.min(this.doublings + by, MAX_DOUBLINGS);
    this.changedAtMs = this.context.nowMs;
  }
}
