// One command that has been sent, and the evidence of its fate. Nothing that f replicas say decides it.

import type { Link } from './link.js';
import { equalBytes, type Hex, toHex } from './protocol/bytes.js';
import { faultsTolerated, sealingOf } from './protocol/cluster.js';
import { type Command, exceededLimit, requestsOf } from './protocol/command.js';
import { type Checkpoint, chainHash } from './protocol/commitment.js';
import type { Epoch } from './protocol/epochs/epoch.js';
import { FormatError } from './protocol/errors.js';
import type { FrameOf } from './protocol/frames.js';
import { rootFromProof } from './protocol/merkle.js';
import type { Receipt } from './protocol/receipt.js';
import { decodeReply } from './protocol/reply.js';
import { decodeResults, hashResults, type Result } from './protocol/results.js';
import { hasEnvelope } from './protocol/sealing/envelope.js';
import { decodeRecord } from './protocol/sealing/record.js';
import { slotStatement } from './protocol/statements.js';
import type { Replicas } from './replicas.js';
import type { RequestGroup } from './request-group.js';
import type { Owner } from './reservations.js';
import { type CheckpointSignatures, signaturesOf, verifierOf } from './signatures.js';
import type { Sealed } from './types.js';

export type Outcome =
  | { kind: 'committed'; receipt: Receipt; chain: Hex; results: Result[]; sealed?: Sealed }
  /** The replies show another command. They do not name its slot, so the replicas must be asked. */
  | { kind: 'rivalled' }
  /** It has a position, but in a later epoch than it was made for, whose terms kept its requests from running. */
  | { kind: 'outdated' }
  /** Its slot is used, and too few replicas still know by which command. */
  | { kind: 'pruned' }
  | { kind: 'lost' };

/** Whether an epoch's replicas turn the command away. Its proposer's place on their list is another matter. */
const isRefusedIn = (epoch: Epoch, command: Command): boolean =>
  exceededLimit(command, epoch.limits) !== undefined ||
  (sealingOf(epoch) === 'required' && !hasEnvelope(command.body));

export interface SignedReply {
  replica: number;
  checkpoint: Checkpoint;
  signature: Uint8Array;
  bytes: Uint8Array;
}

const match = (a: SignedReply, b: SignedReply): boolean =>
  a.checkpoint.root === b.checkpoint.root &&
  a.checkpoint.first === b.checkpoint.first &&
  a.checkpoint.count === b.checkpoint.count &&
  equalBytes(a.bytes, b.bytes);

export class Flight {
  /** Sweeps since it was last sent, and how many pass before it is sent again. */
  idleSweeps = 0;
  patience = 1;
  /** Sweeps since it was last sent to all. One replica's refusals do not reset it. */
  sweepsSinceBroadcast = 0;
  /** The replicas that have refused it since it was last sent to them. */
  refusedBy: Link[] = [];
  /** Undefined until its reservation is decided. */
  owner: Owner | undefined = 'self';
  /** It must not leave before its owner is known. */
  isSecret = false;
  /** A commit that was proven before its owner was known. */
  commit: Outcome | undefined;
  /** The newest epoch when it was made. */
  readonly epoch: Epoch;
  /** A later epoch's terms refuse it. It may have committed before the cut, or be parked, so it is still watched. */
  isDropped = false;
  /** Those who say that its key is off the list, while the newest epoch's terms say so too. */
  bannedBy: Set<Link> | undefined;
  /** Those who say that its slot is pruned, and for how many sweeps f+1 have. */
  prunedBy: Set<Link> | undefined;
  prunedSweeps = 0;
  /** The command that is sent in its place once it is dropped. */
  filler: Command | undefined;
  private replies: SignedReply[] = [];
  private readonly repliedBy: number[] = [];
  private takenBy: Map<Link, boolean> | undefined;
  /** The replicas that have sent a receipt, or have been sent the dropped command to get one. */
  private provedBy: Set<Link> | undefined;
  private askedForProof: Set<Link> | undefined;

  constructor(
    private readonly replicas: Replicas,
    readonly command: Command,
    readonly groups: RequestGroup[],
    private readonly decided: (flight: Flight, outcome: Outcome) => void,
    /** Set if the command is sealed. */
    readonly seed?: Uint8Array,
  ) {
    this.epoch = replicas.cluster;
  }

  /** What to send for its slot, if anything. */
  get body(): Uint8Array | undefined {
    if (this.isBanned) return undefined;
    if (this.isDropped && !this.bannedBy) return this.filler?.body;
    return this.isSecret ? undefined : this.command.body;
  }

  /** An honest member has executed the cut that took its key off the list, and has no receipt for it. */
  get isBanned(): boolean {
    return this.bannedBy !== undefined && this.replicas.countMembers(this.bannedBy) > this.replicas.faults;
  }

  /** Works out from a new epoch's terms whether it is dropped. With `isBanned`, they take nothing of this key. */
  enter(epoch: Epoch, isBanned: boolean): void {
    this.bannedBy = isBanned ? (this.bannedBy ?? new Set()) : undefined;
    this.isDropped ||= isBanned || isRefusedIn(epoch, this.command);
    if (this.filler && (isBanned || isRefusedIn(epoch, this.filler))) this.filler = undefined;
  }

  /** Each replica is heard once, and nothing is hashed or verified until f+1 say the same. */
  addReply(reply: SignedReply): void {
    const epoch = this.replicas.epochs.at(reply.checkpoint.first);
    if (this.repliedBy.includes(reply.replica) || !epoch.numbers.includes(reply.replica)) return;
    this.repliedBy.push(reply.replica);
    this.replies.push(reply);
    const matching = this.replies.filter((other) => other === reply || match(other, reply));
    if (matching.length <= faultsTolerated(epoch.replicas.length)) return;
    const signatures = signaturesOf(epoch, reply.checkpoint);
    if (signatures.isComplete) this.conclude(reply, signatures);
    else {
      const offered = matching.map(({ replica, signature }) => ({ replica, signature: toHex(signature) }));
      void signatures.offer(offered).then((forgers) => {
        if (forgers.length > 0)
          this.replies = this.replies.filter(({ replica }) => !forgers.includes(replica));
        if (signatures.isComplete) this.conclude(reply, signatures);
      });
    }
  }

  /** A whole receipt needs no second replica. Each replica is heard once. */
  async addReceipt(link: Link, receipt: FrameOf<'receipt'>): Promise<void> {
    const { checkpoint } = receipt;
    const epoch = this.replicas.epochs.at(checkpoint.first);
    this.provedBy ??= new Set();
    // Past the last link, the same keys may have signed in a later epoch, whose terms give the results their meaning.
    if (epoch === this.replicas.cluster || this.provedBy.has(link)) return;
    this.provedBy.add(link);
    const signatures = signaturesOf(epoch, checkpoint);
    await signatures.offer(receipt.signatures);
    if (signatures.isComplete) this.conclude(receipt, signatures);
  }

  /** One honest replica's word that another command has the slot is final, and f+1 members of one epoch include one. */
  async addTaken(link: Link, { digest, signature }: FrameOf<'taken'>): Promise<void> {
    this.takenBy ??= new Map();
    const { replicas, command, takenBy } = this;
    if (digest === command.digest || takenBy.has(link)) return;
    takenBy.set(link, false);
    const statement = slotStatement(replicas.clusterId, command, digest);
    takenBy.set(link, await verifierOf(link.key).verify(statement, signature));
    if (replicas.links.filter((member) => takenBy.get(member)).length > replicas.faults)
      this.decided(this, { kind: 'lost' });
  }

  /** Whether a replica has just told the filler that the dropped command has the slot, and so has its receipt. */
  hasProofAt(link: Link, { digest }: FrameOf<'taken'>): boolean {
    if (!this.isDropped || digest !== this.command.digest || this.askedForProof?.has(link)) return false;
    this.askedForProof = (this.askedForProof ?? new Set<Link>()).add(link);
    return true;
  }

  /** Lets a replica speak again, after the command is sent to it again. */
  forget(link: Link): void {
    const at = this.repliedBy.indexOf(link.replica ?? -1);
    if (at >= 0) this.repliedBy.splice(at, 1);
    this.replies = this.replies.filter((reply) => reply.replica !== link.replica);
    if (this.takenBy?.get(link) === false) this.takenBy.delete(link);
    this.provedBy?.delete(link);
    this.askedForProof?.delete(link);
  }

  private conclude(reply: Pick<SignedReply, 'bytes' | 'checkpoint'>, signatures: CheckpointSignatures): void {
    let outcome: Outcome | undefined;
    try {
      outcome = this.outcomeOf(reply, signatures);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
    }
    if (outcome) this.decided(this, outcome);
  }

  private outcomeOf(
    { bytes, checkpoint }: Pick<SignedReply, 'bytes' | 'checkpoint'>,
    signatures: CheckpointSignatures,
  ): Outcome | undefined {
    const { position, digest, path, timestamp, previous, results, proof } = decodeReply(bytes);
    if (digest !== this.command.digest && digest !== this.filler?.digest) return { kind: 'rivalled' };
    const receipt: Receipt = {
      format: 1,
      cluster: this.epoch.id,
      position,
      digest,
      path,
      timestamp,
      resultsHash: hashResults(results),
      previous,
      proof,
      checkpoint: { ...checkpoint },
      signatures: signatures.list(),
    };
    const chain = chainHash(previous, receipt);
    const root = rootFromProof(chain, position - checkpoint.first, checkpoint.count, proof);
    if (root !== checkpoint.root) return undefined;
    if (digest !== this.command.digest) return { kind: 'lost' };
    if (this.isOutdated(this.replicas.epochs.at(position), results)) return { kind: 'outdated' };
    return { kind: 'committed', receipt, chain, ...this.read(results) };
  }

  private isOutdated(ranIn: Epoch, results: Uint8Array): boolean {
    if (ranIn === this.epoch || sealingOf(ranIn) === 'off') return false;
    if (!hasEnvelope(this.command.body)) return sealingOf(ranIn) === 'required';
    const { verdict } = decodeRecord(results);
    // A plain command from before sealing was on may look like an envelope.
    return verdict === 'stale' || (verdict === 'void' && !this.seed);
  }

  /** The digest is that of this client's own envelope, so there is nothing to decrypt. */
  private read(encoded: Uint8Array): { results: Result[]; sealed?: Sealed } {
    const { body, requestCount } = this.command;
    if (!this.seed) return { results: decodeResults(encoded, requestCount) };
    const { verdict, seed, results } = decodeRecord(encoded);
    const envelope = requestsOf(body);
    if (!seed) return { results: [], sealed: { verdict, envelope } };
    const innerCount = this.groups.reduce((sum, { count }) => sum + count, 0);
    return { results: decodeResults(results, innerCount), sealed: { verdict, seed: toHex(seed), envelope } };
  }
}
