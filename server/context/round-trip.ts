const SAMPLES = 7;

/**
 * How long a quorum takes to answer this replica, with the network, the disks and the load as they are. It is taken
 * from the votes for this replica's logs. Any quorum will do for those, so f faulty replicas cannot stretch it.
 */
export class RoundTrip {
  /** The median of the last few. Undefined until one is measured. */
  ms: number | undefined;
  private readonly samples: number[] = [];

  measured(durationMs: number): void {
    if (this.samples.push(durationMs) > SAMPLES) this.samples.shift();
    this.ms = this.samples.toSorted((a, b) => a - b)[this.samples.length >> 1];
  }
}
