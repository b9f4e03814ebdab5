const WINDOW_MS = 1000;

export interface Orderer {
  readonly receiptPosition: number;
  readonly cluster: { readonly replicas: readonly unknown[] };
}

/**
 * How many commands the cluster orders for each that this replica reads from a client. A client that sent each replica
 * other commands, or had a faulty replica add its own, would otherwise get its part of the time several times over.
 */
export class Spread {
  private ordered = 0;
  private read = 0;
  private last: { position: number; atMs: number } | undefined;

  constructor(private readonly replica: Orderer) {}

  /** Call for each command that is read. */
  next(nowMs: number): number {
    const { receiptPosition: position, cluster } = this.replica;
    const last = this.last ?? { position, atMs: nowMs };
    const kept = Math.exp((last.atMs - nowMs) / WINDOW_MS);
    this.ordered = this.ordered * kept + position - last.position;
    this.read = this.read * kept + 1;
    this.last = { position, atMs: nowMs };
    return Math.max(1, Math.min(this.ordered / this.read, cluster.replicas.length));
  }
}
