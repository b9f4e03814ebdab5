// The commands that this replica knows of and has not executed. Their bodies stay on disk.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Command, Slot } from '../../sdk/protocol/command.js';
import { hasEnvelope } from '../../sdk/protocol/sealing/envelope.js';
import type { Entry } from './log.js';
import type { BodyStore, TakenSlots } from './ports.js';

/** A faulty author may pair a digest with a false slot or size, so all four identify a candidate. */
export type Claim = Pick<Entry, 'proposer' | 'sequence' | 'digest' | 'size'>;

export const claimOf = ({ proposer, sequence, digest, body }: Command): Claim => ({
  proposer,
  sequence,
  digest,
  size: body.length,
});

/** One command that competes for a slot. */
export class Candidate implements Claim {
  readonly proposer: Hex;
  readonly sequence: number;
  readonly digest: Hex;
  readonly size: number;
  /** Set once the body is stored, with a valid signature. */
  bodyId: number | undefined;
  /** Every request of the body has the tag of a sealed command. */
  hasEnvelope = false;
  /** A replica made it for its own client, and sent it to the others. */
  isForwarded = false;
  /** By author, the certified log that holds it, or 0. */
  readonly loggedIn: number[];
  /** The authors whose backlog it counts toward. */
  readonly introducedBy: number[] = [];
  /** In this replica's own chain, signed or not. */
  own = false;
  /** The uncertified logs, and the held-back queue, that need the body kept. */
  keepers = 0;
  /** It has left the pool. */
  gone = false;
  /** When this replica logged it, and when that log was certified. */
  loggedAtMs: number | undefined;
  certifiedAtMs: number | undefined;

  constructor(claim: Claim, replicas: number) {
    this.proposer = claim.proposer;
    this.sequence = claim.sequence;
    this.digest = claim.digest;
    this.size = claim.size;
    this.loggedIn = new Array<number>(replicas).fill(0);
  }

  get certified(): boolean {
    return this.loggedIn.some((number) => number > 0);
  }
}

const NONE: readonly Candidate[] = [];

const rivalKey = (claim: Claim): string => claim.digest + claim.size;

/** Nearly every slot has one candidate, which is found without building a key. A faulty author can add many. */
type Rivals = Candidate | Map<string, Candidate>;

const listOf = (rivals: Rivals): Candidate[] => (rivals instanceof Map ? [...rivals.values()] : [rivals]);

export class Pool {
  private readonly slots = new Map<Hex, Map<number, Rivals>>();
  private readonly withBody = new Map<Hex, Candidate>();
  /** Rises with every change that could unblock a vote or an entry, so that nobody rechecks in vain. */
  version = 0;
  size = 0;

  constructor(
    private readonly replicas: number,
    private readonly bodies: BodyStore,
    readonly taken: TakenSlots,
  ) {}

  isTaken(slot: Slot): boolean {
    return this.taken.isTaken(slot.proposer, slot.sequence);
  }

  inSlot(proposer: Hex, sequence: number): readonly Candidate[] {
    const rivals = this.slots.get(proposer)?.get(sequence);
    return rivals ? listOf(rivals) : NONE;
  }

  ofProposer(proposer: Hex): Candidate[] {
    return [...(this.slots.get(proposer)?.values() ?? [])].flatMap(listOf);
  }

  /** The candidate whose stored body has this digest. */
  byDigest(digest: Hex): Candidate | undefined {
    return this.withBody.get(digest);
  }

  find(claim: Claim): Candidate | undefined {
    const rivals = this.slots.get(claim.proposer)?.get(claim.sequence);
    if (rivals instanceof Map) return rivals.get(rivalKey(claim));
    return rivals?.digest === claim.digest && rivals.size === claim.size ? rivals : undefined;
  }

  obtain(claim: Claim): Candidate {
    const known = this.find(claim);
    if (known) return known;
    const candidate = new Candidate(claim, this.replicas);
    const sequences = this.slots.get(claim.proposer) ?? new Map<number, Rivals>();
    const earlier = sequences.get(claim.sequence);
    const rivals = earlier instanceof Candidate ? new Map([[rivalKey(earlier), earlier]]) : earlier;
    sequences.set(claim.sequence, rivals?.set(rivalKey(claim), candidate) ?? candidate);
    this.slots.set(claim.proposer, sequences);
    this.size++;
    return candidate;
  }

  /** Stores a body whose signature was checked, with what intake has decided about it. */
  store(candidate: Candidate, body: Uint8Array, held = false, entry?: Uint8Array): void {
    this.attach(candidate, this.bodies.add(body, held, entry), body);
  }

  attach(candidate: Candidate, bodyId: number, body: Uint8Array): void {
    candidate.bodyId = bodyId;
    candidate.hasEnvelope = hasEnvelope(body);
    this.withBody.set(candidate.digest, candidate);
    this.version++;
  }

  /** The candidates of the entries that are pending. Each stays until `letGo`. */
  keep(entries: readonly Claim[]): Candidate[] {
    const candidates = entries.filter((entry) => !this.isTaken(entry)).map((entry) => this.obtain(entry));
    for (const candidate of candidates) candidate.keepers++;
    return candidates;
  }

  /** Whether nothing is missing for a vote: each body is here, or is of no use any more. */
  hasBodies(candidates: readonly Candidate[]): boolean {
    return candidates.every((candidate) => candidate.bodyId !== undefined || this.isTaken(candidate));
  }

  /** Gives up one claim on the body, and drops a candidate that nothing else needs. */
  letGo(candidate: Candidate): void {
    candidate.keepers--;
    if (!this.isTaken(candidate)) this.discardIfUnused(candidate);
  }

  discardIfUnused(candidate: Candidate): void {
    if (candidate.keepers === 0 && !candidate.own && !candidate.certified) this.discard(candidate);
  }

  discard(candidate: Candidate): void {
    if (this.forget(candidate) && candidate.bodyId !== undefined) this.bodies.discard(candidate.bodyId);
  }

  /** Takes a candidate out of memory and leaves its body. False if it was gone already. */
  forget(candidate: Candidate): boolean {
    const { proposer, sequence } = candidate;
    const sequences = this.slots.get(proposer);
    const rivals = sequences?.get(sequence);
    if (candidate.gone || !sequences || !rivals) return false;
    candidate.gone = true;
    if (rivals instanceof Map && rivals.size > 1) rivals.delete(rivalKey(candidate));
    else sequences.delete(sequence);
    if (sequences.size === 0) this.slots.delete(proposer);
    if (candidate.bodyId !== undefined) this.withBody.delete(candidate.digest);
    this.size--;
    return true;
  }

  /**
   * Whether every earlier slot of the proposer is taken or in a chain. A chain has no gaps, so the nearest
   * slot that is not taken settles it. "The slot before is taken" would not: that pick may be parked.
   */
  followsWithoutGap({ proposer, sequence }: Slot, inChain: (sequence: number) => boolean): boolean {
    const released = this.taken.releasedThrough(proposer);
    for (let earlier = sequence - 1; earlier > released; earlier--) {
      if (!this.taken.isTaken(proposer, earlier)) return inChain(earlier);
    }
    return true;
  }
}
