// One command that has been sent, and the evidence of its fate. Nothing that f replicas say decides it.
import { equalBytes, type Hex, toHex } from './protocol/bytes.js';
import { type Cluster, faultsTolerated } from './protocol/cluster.js';
import { type Command, requestsOf } from './protocol/command.js';
import { type Checkpoint, chainHash } from './protocol/commitment.js';
import { FormatError } from './protocol/errors.js';
import { decodeReply, type FrameOf, slotStatement } from './protocol/frames.js';
import { rootFromProof } from './protocol/merkle.js';
import type { Receipt } from './protocol/receipt.js';
import { decodeResults, hashResults, type Result } from './protocol/results.js';
import { decodeRecord } from './protocol/sealing/record.js';
import type { RequestGroup } from './request-group.js';
import type { Owner } from './reservations.js';
import { type CheckpointSignatures, signaturesOf, verifierOf } from './signatures.js';
import type { Sealed } from './types.js';

export type Outcome =
  | { kind: 'committed'; receipt: Receipt; chain: Hex; results: Result[]; sealed?: Sealed }
  /** The replies show another command. They do not name its slot, so the replicas must be asked. */
  | { kind: 'rivalled' }
  | { kind: 'lost' };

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
  refusedBy: number[] = [];
  /** Undefined until its reservation is decided. */
  owner: Owner | undefined = 'self';
  /** It must not leave before its owner is known. */
  isSecret = false;
  /** A commit that was proven before its owner was known. */
  commit: Outcome | undefined;
  private replies: SignedReply[] = [];
  private readonly repliedBy: number[] = [];
  private takenBy: Map<number, boolean> | undefined;

  constructor(
    private readonly cluster: Cluster,
    readonly command: Command,
    readonly groups: RequestGroup[],
    private readonly decided: (flight: Flight, outcome: Outcome) => void,
    /** Set if the command is sealed. */
    readonly seed?: Uint8Array,
  ) {}

  /** Each replica is heard once, and nothing is hashed or verified until f+1 say the same. */
  addReply(reply: SignedReply): void {
    if (this.repliedBy.includes(reply.replica)) return;
    this.repliedBy.push(reply.replica);
    this.replies.push(reply);
    const matching = this.replies.filter((other) => other === reply || match(other, reply));
    if (matching.length <= this.faults) return;
    const signatures = signaturesOf(this.cluster, reply.checkpoint);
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

  /** One honest replica's word that another command has the slot is final, and f+1 include one. */
  async addTaken(replica: number, { digest, signature }: FrameOf<'taken'>): Promise<void> {
    this.takenBy ??= new Map();
    const { cluster, command, takenBy } = this;
    if (digest === command.digest || takenBy.has(replica)) return;
    takenBy.set(replica, false);
    const statement = slotStatement(cluster.id, command, digest);
    takenBy.set(replica, await verifierOf(cluster.replicas[replica]?.key).verify(statement, signature));
    if ([...takenBy.values()].filter(Boolean).length > this.faults) this.decided(this, { kind: 'lost' });
  }

  /** Lets a replica speak again, after the command is sent to it again. */
  forget(replica: number): void {
    const at = this.repliedBy.indexOf(replica);
    if (at >= 0) this.repliedBy.splice(at, 1);
    this.replies = this.replies.filter((reply) => reply.replica !== replica);
    if (this.takenBy?.get(replica) === false) this.takenBy.delete(replica);
  }

  private get faults(): number {
    return faultsTolerated(this.cluster.replicas.length);
  }

  private conclude(reply: SignedReply, signatures: CheckpointSignatures): void {
    let outcome: Outcome | undefined;
    try {
      outcome = this.outcomeOf(reply, signatures);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
    }
    if (outcome) this.decided(this, outcome);
  }

  private outcomeOf(
    { bytes, checkpoint }: SignedReply,
    signatures: CheckpointSignatures,
  ): Outcome | undefined {
    const { position, digest, path, timestamp, previous, results, proof } = decodeReply(bytes);
    if (digest !== this.command.digest) return { kind: 'rivalled' };
    const receipt: Receipt = {
      format: 1,
      cluster: this.cluster.id,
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
    return { kind: 'committed', receipt, chain, ...this.read(results) };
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
