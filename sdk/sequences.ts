// Chooses sequence numbers. Too high a number would leave a gap that stalls the key for good, while too low a
// number only costs a retry. So a number is skipped only on the word of f+1 replicas.
//
// With the same requests as before, though, a used number would give the old command again. A committed command
// was logged by f+1 honest replicas, so a number is used only once a quorum says that it is free.
import { QUORUM_PATIENCE_SWEEPS, type Replicas } from './replicas.js';

/** How far a replica that lies about earlier commands can keep a client sending one command at a time. */
const MAX_CAREFUL_COMMANDS = 16;

export class Sequences {
  next = 1;
  /** A slot was lost to someone else with this key, and nothing has committed since. */
  isContested = false;
  /** By replica, the first sequence number that it says is free, or 0 while it is out of reach. */
  private readonly claims: number[];
  /** Sweeps in which f+1 replicas said that the next number is free, and no quorum did. */
  private sweepsWithoutQuorum = 0;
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

  get isNextFree(): boolean {
    const { reserves, faults, quorum } = this.replicas;
    if (!reserves) return true;
    const free = this.countFree();
    return free >= quorum || (free > faults && this.sweepsWithoutQuorum >= QUORUM_PATIENCE_SWEEPS);
  }

  sweep(): void {
    const { faults, quorum } = this.replicas;
    const free = this.countFree();
    this.sweepsWithoutQuorum = free > faults && free < quorum ? this.sweepsWithoutQuorum + 1 : 0;
  }

  dropped(replica: number): void {
    this.claims[replica] = 0;
  }

  claim(replica: number, nextSequence: number): void {
    this.claims[replica] = Math.max(this.claims[replica] ?? 0, nextSequence);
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

  private countFree(): number {
    return this.claims.filter((claim) => claim > 0 && claim <= this.next).length;
  }
}
