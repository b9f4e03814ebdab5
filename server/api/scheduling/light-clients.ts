/** How long a light client counts as present. */
const PRESENT_MS = 2000;
/** A heavy client looks light for a moment whenever it has waited for answers. */
const HEAVY_FOR_MS = 5000;

/** Knows whether anybody is submitting who has been light all along, by one measure. */
export class LightClients {
  /** The least recent first. */
  private readonly seenAtMs = new Map<object, number>();
  private readonly heavyAtMs = new WeakMap<object, number>();

  /**
   * `left` is the part of its burst that a client has not used. It gives way only at 0, so of clients that are about
   * equal, none gives way to another.
   */
  note(client: object, left: number, nowMs: number): void {
    this.seenAtMs.delete(client);
    if (left < 1 / 2) this.heavyAtMs.set(client, nowMs);
    else if (nowMs > (this.heavyAtMs.get(client) ?? Number.NEGATIVE_INFINITY) + HEAVY_FOR_MS)
      this.seenAtMs.set(client, nowMs);
  }

  isAnyPresent(nowMs: number): boolean {
    for (const [client, atMs] of this.seenAtMs) {
      if (nowMs < atMs + PRESENT_MS) return true;
      this.seenAtMs.delete(client);
    }
    return false;
  }
}
