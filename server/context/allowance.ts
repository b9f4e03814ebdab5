/** Something that may be spent at a steady rate, after a burst. It is given the time, so protocol code can use it. */
export class Allowance {
  private left: number;
  private countedAtMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly perMs: number,
    private readonly burst: number,
  ) {
    this.left = burst;
  }

  /** Negative while in debt. */
  balance(nowMs: number): number {
    if (this.left < this.burst)
      this.left = Math.min(this.burst, this.left + (nowMs - this.countedAtMs) * this.perMs);
    this.countedAtMs = nowMs;
    return this.left;
  }

  /** The cost of work is often known only afterwards, so this may leave a debt. */
  spend(amount: number, nowMs: number): void {
    this.left = this.balance(nowMs) - amount;
  }

  /** Unlike the passing of time, this may raise the balance above the burst, by up to `mostExtra`. */
  grant(amount: number, mostExtra: number, nowMs: number): void {
    this.left = Math.min(this.balance(nowMs) + amount, this.burst + mostExtra);
  }

  /** How long until there is so much to spend. */
  waitMs(nowMs: number, amount = 0): number {
    return Math.max(0, (amount - this.balance(nowMs)) / this.perMs);
  }
}
