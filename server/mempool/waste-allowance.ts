import { Allowance } from '../context/allowance.js';
import type { Context } from '../context/context.js';
import { MAX_LOG_ENTRIES } from './log.js';

const REFILL_A_MS = 0.2;
const BURST = 8 * MAX_LOG_ENTRIES;
/** A log that adds nothing still costs a certificate and a few blocks. */
const USELESS_LOG_COST = 20;

/**
 * Paces the votes for one author's entries for taken slots. They need no body and no client's signature, so a faulty
 * author could fill every disk with them. An honest one that lags writes some too, so they are delayed, never refused.
 */
export class WasteAllowance {
  private readonly allowance = new Allowance(REFILL_A_MS, BURST);

  constructor(private readonly context: Context) {}

  /**
   * Each pick earns all that an honest author can waste on its slot: one rival from each replica, and a log that has
   * nothing else to say. That is kept for as many commands as can be open, so nobody can drain an honest author.
   */
  picked(count: number): void {
    const { replicas, cluster, nowMs } = this.context;
    this.allowance.grant(
      count * (USELESS_LOG_COST + replicas),
      replicas * cluster.limits.backlogCommands,
      nowMs,
    );
  }

  /** If there is not enough yet, the replica is woken when there is. */
  trySpend(wastedEntries: number, usefulEntries: number): boolean {
    const { nowMs } = this.context;
    const cost = usefulEntries > 0 ? wastedEntries : Math.max(wastedEntries, USELESS_LOG_COST);
    const waitMs = this.allowance.waitMs(nowMs, cost);
    if (waitMs > 0) this.context.wakeAt(nowMs + 1 + waitMs);
    else this.allowance.spend(cost, nowMs);
    return waitMs === 0;
  }
}
