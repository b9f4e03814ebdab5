const AVOID_MS = 5000;

/** Knows which peers are worth asking, so that a dead or silent one delays few fetches. */
export class PeerChooser {
  private readonly down = new Set<number>();
  private readonly avoidedUntilMs = new Map<number, number>();

  constructor(
    private readonly others: readonly number[],
    private readonly successors: readonly number[] = [],
  ) {}

  /** Everyone who may have what this replica lacks. */
  get sources(): readonly number[] {
    return this.successors.length === 0 ? this.others : [...this.others, ...this.successors];
  }

  setLink(peer: number, up: boolean): void {
    if (up) this.down.delete(peer);
    else this.down.add(peer);
  }

  isDown(peer: number): boolean {
    return this.down.has(peer);
  }

  failedToAnswer(peer: number, nowMs: number): void {
    this.avoidedUntilMs.set(peer, nowMs + AVOID_MS);
  }

  /**
   * The first peer from index `start` on, going round. Every fourth attempt takes an avoided peer too,
   * since it may be the only one that has the answer.
   */
  choose(start: number, attempt: number, nowMs: number, among = this.sources): number {
    const inTurn = [...among.filter((peer) => peer >= start), ...among.filter((peer) => peer < start)];
    const up = inTurn.filter((peer) => !this.down.has(peer));
    const trusted = up.filter((peer) => (this.avoidedUntilMs.get(peer) ?? 0) <= nowMs);
    if (attempt % 4 !== 3 && trusted.length > 0) return trusted[attempt % trusted.length] as number;
    const rest = up.length > 0 ? up : inTurn;
    return rest[(trusted.length > 0 ? attempt >> 2 : attempt) % rest.length] as number;
  }
}
