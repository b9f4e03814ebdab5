import { Problem } from './problems.js';

const SHARE_OF_TIME = 0.1;
const BURST_MS = 500;

/** Keeps work that anyone may ask for, and that blocks the replica, to a tenth of its time. */
export class TimeBudget {
  private leftMs = BURST_MS;
  private countedAtMs = performance.now();

  constructor(private readonly what: string) {}

  spend<T>(work: () => T): T {
    const startMs = performance.now();
    this.leftMs = Math.min(BURST_MS, this.leftMs + (startMs - this.countedAtMs) * SHARE_OF_TIME);
    this.countedAtMs = startMs;
    if (this.leftMs <= 0)
      throw new Problem('too-many-requests', `this replica has no more time for ${this.what} just now`);
    try {
      return work();
    } finally {
      this.leftMs -= performance.now() - startMs;
    }
  }
}
