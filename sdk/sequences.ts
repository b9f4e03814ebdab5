// Chooses sequence numbers. Too high a number would leave a gap that stalls the key for good, while too low a
// number only costs a retry. So a number is skipped only on the word of f+1 replicas.
import type { Replicas } from './replicas.js';

/** How far a replica that lies about earlier commands can keep a client sending one command at a time. */
const MAX_CAREFUL_COMMANDS = 16;

export class Sequences {
  next = 1;
  /** A slot was lost to someone else with this key, and nothing has committed since. */
  isContested = false;
  /** By replica, the first sequence number that it says is free. */
  private readonly claims: number[];
  private carefulThrough = 0;
  private hasCommitted = false;
  /** By replica, the highest number that it had seen under this key when it connected. */
  private readonly highest: number[];

  constructor(private readonly replicas: Replicas) {
    this.claims = replicas.links.map(() => 0);
    this.highest = [...this.claims];
  }

  /**
   * Whether commands must go one at a time. While another process's commands may hold the next slots, a later
   * command in flight could overtake one that loses its slot.
   */
  get isCareful(): boolean {
    return !this.hasCommitted || this.next <= this.carefulThrough;
  }

  claim(replica: number, nextSequence: number): void {
    this.claims[replica] = nextSequence;
    if (nextSequence > this.next) this.next = Math.max(this.next, this.replicas.vouchedFor(this.claims));
  }

  welcomed(replica: number, nextSequence: number, highestSequence: number): void {
    this.claim(replica, nextSequence);
    this.highest[replica] = highestSequence;
  }

  committed(sequence: number): void {
    if (this.hasCommitted) return;
    this.hasCommitted = true;
    this.isContested = false;
    const vouched = this.replicas.vouchedFor(this.highest);
    this.carefulThrough = Math.max(
      vouched,
      Math.min(Math.max(...this.highest), sequence + MAX_CAREFUL_COMMANDS),
    );
  }

  lost(): void {
    this.isContested = true;
    this.hasCommitted = false;
  }
}
