// Chooses sequence numbers. Too high a number would leave a gap that stalls the key for good, while too low a
// number only costs a retry. So a number is skipped only on the word of f+1 replicas.
//
// With the same requests as before, though, a used number would give the old command again. A committed command
// was logged by f+1 honest replicas, so a number is used only once a quorum says that it is free.
import type { Link } from './link.js';
import { QUORUM_PATIENCE_SWEEPS, type Replicas } from './replicas.js';

/** How far a replica that lies about earlier commands can keep a client sending one command at a time. */
const MAX_CAREFUL_COMMANDS = 16;

export class Sequences {
  next = 1;
  /** A slot was lost to someone else with this key, and nothing has committed since. */
  isContested = false;
  /** For each replica in reach, the first sequence number that it says is free. */
  private readonly claims = new WeakMap<Link, number>();
  /** Sweeps in which f+1 replicas said that the next number is free, and no quorum did. */
  private sweepsWithoutQuorum = 0;
  private carefulThrough = 0;
  private hasCommitted = false;
  /** By replica, the highest number that it had seen under this key when it connected. */
  private readonly highest = new WeakMap<Link, number>();

  constructor(private readonly replicas: Replicas) {}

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

  dropped(link: Link): void {
    this.claims.delete(link);
  }

  claim(link: Link, nextSequence: number): void {
    this.claims.set(link, Math.max(this.claims.get(link) ?? 0, nextSequence));
    if (nextSequence > this.next) this.recount();
  }

  /** Call when the members have changed. */
  recount(): void {
    this.next = Math.max(this.next, this.replicas.vouchedFor(this.ofMembers(this.claims)));
  }

  welcomed(link: Link, nextSequence: number, highestSequence: number): void {
    this.claim(link, nextSequence);
    this.highest.set(link, highestSequence);
  }

  /** A cut may have freed slots, so this claim replaces the last. */
  entered(link: Link, nextSequence: number): void {
    this.claims.delete(link);
    this.claim(link, nextSequence);
  }

  /** The first number that a quorum says is free. Endless if too few are in reach. */
  get firstFree(): number {
    return (
      this.ofMembers(this.claims).sort((a, b) => a - b)[this.replicas.quorum - 1] ?? Number.POSITIVE_INFINITY
    );
  }

  committed(sequence: number): void {
    if (this.hasCommitted) return;
    this.hasCommitted = true;
    this.isContested = false;
    const highest = this.ofMembers(this.highest);
    const vouched = this.replicas.vouchedFor(highest);
    this.carefulThrough = Math.max(
      vouched,
      Math.min(Math.max(0, ...highest), sequence + MAX_CAREFUL_COMMANDS),
    );
  }

  lost(): void {
    this.isContested = true;
    this.hasCommitted = false;
  }

  private countFree(): number {
    return this.ofMembers(this.claims).filter((claim) => claim > 0 && claim <= this.next).length;
  }

  private ofMembers(claims: WeakMap<Link, number>): number[] {
    return this.replicas.links.flatMap((link) => claims.get(link) ?? []);
  }
}
