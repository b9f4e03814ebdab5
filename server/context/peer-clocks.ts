import type { Instant } from './context.js';

/** A replica that was stopped to have its clock mended must not go on counting. */
const FRESH_MS = 30_000;

/** What the peers' clocks read, by their last heartbeats. Faulty peers may lie. */
export class PeerClocks {
  private readonly readings = new Map<number, { wallUs: number; heardAtMs: number }>();

  heard(peer: number, wallUs: number, now: Instant): void {
    this.readings.set(peer, { wallUs, heardAtMs: now.elapsedMs });
  }

  /** Every clock that is known, this replica's included, the latest first. No jump of this one moves the others. */
  readUs({ wallUs: ownUs, elapsedMs }: Instant): number[] {
    const fresh = [...this.readings.values()].filter(({ heardAtMs }) => elapsedMs < heardAtMs + FRESH_MS);
    const theirsUs = fresh.map(
      ({ wallUs, heardAtMs }) => wallUs + Math.round((elapsedMs - heardAtMs) * 1000),
    );
    return [ownUs, ...theirsUs].sort((a, b) => b - a);
  }
}
