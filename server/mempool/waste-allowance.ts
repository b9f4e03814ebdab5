import type { Context } from '../context/context.js';
import { MAX_LOG_ENTRIES } from './log.js';

const REFILL_A_MS = 0.2;
const MOST = 8 * MAX_LOG_ENTRIES;
/** A log that adds nothing still costs a certificate and a few blocks. */
const USELESS_LOG_COST = 20;

/**
 * Paces the votes for one author's entries for taken slots. They need no body and no client's signature, so a faulty
 * author could fill every disk with them. An honest one that lags writes some too, so they are delayed, never refused.
 */
export class WasteAllowance {
  private left = MOST;
  private countedAtMs: number;

  constructor(private readonly context: Context) {
    this.countedAtMs = context.nowMs;
  }

  /** Each pick may leave a slow author with a log that has nothing to say. */
  picked(count: number): void {
    this.left = Math.min(MOST, this.left + count * USELESS_LOG_COST);
  }

  /** If there is not enough yet, the replica is woken when there is. */
  trySpend(takenEntries: number, pendingEntries: number): boolean {
    const { nowMs } = this.context;
    this.left = Math.min(MOST, this.left + (nowMs - this.countedAtMs) * REFILL_A_MS);
    this.countedAtMs = nowMs;
    const cost = pendingEntries > 0 ? takenEntries : Math.max(takenEntries, USELESS_LOG_COST);
    if (cost > this.left) {
      this.context.wakeAt(nowMs + 1 + (cost - this.left) / REFILL_A_MS);
      return false;
    }
    this.left -= cost;
    return true;
  }
}
