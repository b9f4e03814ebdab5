const SAMPLES = 7;

class RecentMedian {
  ms = Number.POSITIVE_INFINITY;
  leastMs = Number.POSITIVE_INFINITY;
  /** By how much the slowest recent one passed the median. */
  spreadMs = 0;
  private readonly samples: number[] = [];

  add(durationMs: number): void {
    if (this.samples.push(durationMs) > SAMPLES) this.samples.shift();
    this.leastMs = Math.min(this.leastMs, durationMs);
    this.ms = this.samples.toSorted((a, b) => a - b)[this.samples.length >> 1] as number;
    this.spreadMs = Math.max(...this.samples) - this.ms;
  }
}

/** How long a quorum takes to answer this replica, with the network, the disks and the load as they are. */
export class RoundTrip {
  /** Any quorum will do, so f faulty replicas cannot stretch these. Replicas of version 0.1.0 answer no ping. */
  readonly pings = new RecentMedian();
  /** Votes for a log also wait for its bodies, which a faulty client can make slow. */
  readonly logs = new RecentMedian();

  /** The shortest ever, which is what the network alone takes. 0 until one is measured. */
  get leastMs(): number {
    return this.ms === undefined ? 0 : Math.min(this.pings.leastMs, this.logs.leastMs);
  }

  /** Undefined until one is measured. */
  get ms(): number | undefined {
    const ms = Math.min(this.pings.ms, this.logs.ms);
    return Number.isFinite(ms) ? ms : undefined;
  }
}
