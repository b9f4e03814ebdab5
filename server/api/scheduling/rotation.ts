/** Says whose turn it is: of those that wait, the one that has had the least time. Equals go in the order of arrival. */
export class Rotation<Key> {
  /** Each with the time that it has had. */
  private readonly waiting = new Map<Key, number>();
  /** Those that left while ahead of the rest, and so cannot get rid of their debt by leaving. */
  private readonly ahead = new Map<Key, number>();
  /** The time had by the last to be chosen. Nobody counts as having had less, so idling saves nothing up. */
  private levelMs = 0;
  private sweepAtSize = 0;

  get isEmpty(): boolean {
    return this.waiting.size === 0;
  }

  join(key: Key): void {
    if (!this.waiting.has(key)) this.waiting.set(key, Math.max(this.levelMs, this.ahead.get(key) ?? 0));
  }

  next(): Key | undefined {
    let chosen: Key | undefined;
    let leastMs = Number.POSITIVE_INFINITY;
    for (const [key, hadMs] of this.waiting) {
      if (hadMs < leastMs) [chosen, leastMs] = [key, hadMs];
      if (hadMs <= this.levelMs) break;
    }
    if (chosen !== undefined) this.levelMs = leastMs;
    return chosen;
  }

  /** Call after the chosen one's turn. */
  charge(key: Key, spentMs: number, staysWaiting: boolean): void {
    this.waiting.delete(key);
    (staysWaiting ? this.waiting : this.ahead).set(key, this.levelMs + spentMs);
    // Debts matter only while somebody waits.
    if (this.isEmpty) this.ahead.clear();
    if (this.ahead.size <= this.sweepAtSize) return;
    for (const [other, hadMs] of this.ahead) if (hadMs <= this.levelMs) this.ahead.delete(other);
    this.sweepAtSize = 2 * this.ahead.size + 64;
  }
}
