import type { Instant } from './context.js';

/** What the peers' clocks read, by their last heartbeats. Faulty peers may lie. */
export class PeerClocks {
  /** By peer, its wall clock less this replica's elapsed time, which no jump of this replica's clock moves. */
  private readonly startsUs = new Map<number, number>();

  heard(peer: number, wallUs: number, now: Instant): void {
    this.startsUs.set(peer, wallUs - Math.round(now.elapsedMs * 1000));
  }

  /** Every clock that is known, this replica's included, the latest first. */
  readUs(now: Instant): number[] {
    const elapsedUs = Math.round(now.elapsedMs * 1000);
    return [now.wallUs, ...[...this.startsUs.values()].map((startUs) => startUs + elapsedUs)].sort(
      (a, b) => b - a,
    );
  }
}
