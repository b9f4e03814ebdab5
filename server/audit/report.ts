// What an audit finds. `phalanx audit --json` prints it as it is.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Path } from '../../sdk/protocol/commitment.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Verdict } from '../../sdk/protocol/sealing/record.js';
import type { Conflict } from '../context/context.js';

/** What the rule decides of one position. */
export interface Place {
  digest: Hex;
  path: Path;
  timestamp: number;
}

export type Outcome =
  | { verdict: 'verified' }
  /** f+1 replicas signed something else than the rule gives, or two different results. */
  | { verdict: 'differs'; reason: string; position: number; derived: Place; signed: Place }
  /** f+1 replicas signed a wrong verdict on an envelope or a switch, or ran a command that had to be sealed. */
  | { verdict: 'misjudged'; reason: string; position: number }
  /** A quorum certified what no honest replica would, or signed a link that the order does not give. */
  | { verdict: 'broken'; reason: string }
  /** Nothing checked was wrong, but it may not be the whole history. `pruned` is a replica's word for why. */
  | { verdict: 'incomplete'; reason: string; pruned?: true };

export type Failure = Exclude<Outcome, { verdict: 'verified' }>;

/** Heights and log numbers start again in each epoch, so a message that names one adds this. */
export const inEpoch = ({ epoch }: Epoch): string => (epoch > 0 ? ` in epoch ${epoch}` : '');

/** How a replica failed the audit as a source. Answers are not signed, so this convinces only the auditor. */
export interface SourceProblem {
  replica: number;
  kind: 'lied' | 'unavailable' | 'behind' | 'pruned';
  detail: string;
  /** The first position at which the commitments that it served are not the signed ones. */
  position?: number;
}

export interface ConflictProof {
  kind: `conflicting-${Conflict['kind']}s`;
  replica: number;
  epoch: number;
  detail: string;
  first: { statement: Hex; signature: Hex };
  second: { statement: Hex; signature: Hex };
}

export interface SequenceProof {
  kind: 'out-of-sequence';
  replica: number;
  epoch: number;
  detail: string;
  proposer: Hex;
  /** Two entries of the replica's certified chain, in the order in which it has them. */
  first: { log: number; sequence: number };
  second: { log: number; sequence: number };
}

export type Proof = ConflictProof | SequenceProof;

export interface Disagreement {
  replica: number;
  /** Neighbours in its chain that another replica logged too. */
  pairs: number;
  /** Those that most such replicas have the other way round. */
  reversed: number;
  standsOut: boolean;
}

/** What became of a command. `refusedPlain` is for a plain one where sealing is required. */
export type Treatment = Verdict['verdict'] | 'plain' | 'refusedPlain';

/** What a sender's seed showed of a position. */
export interface SeedCheck {
  position: number;
  finding: 'refutes' | 'does-not-open' | 'not-void' | 'not-reached';
}

export interface EpochSummary {
  epoch: number;
  id: Hex;
  /** The last position of the epoch before. Its link is checked once `positions` has reached that. */
  after: number;
  /** Its members' numbers. */
  replicas: number[];
  /** It began after a disaster. Only the cluster file vouches for it, and later positions may have been lost. */
  restart?: true;
}

/** The positions up to `position` were not checked, and rest on the signatures of `replicas`. */
export interface SnapshotSummary {
  epoch: number;
  height: number;
  position: number;
  manifest: Hex;
  replicas: number[];
}

export interface Progress {
  /** Every position up to here, after any snapshot that the audit began with, is derived and matches its signed commitment. */
  positions: number;
  /** The highest position for which a replica showed a receipt when the audit began. */
  signedPositions: number;
  blocks: number;
  logs: number;
}

export type AuditReport = Outcome &
  Progress & {
    cluster: Hex;
    fromSnapshot?: SnapshotSummary;
    epochs: EpochSummary[];
    switches: { applied: number; refused: number };
    paths: Record<Path, number>;
    sealing: Record<Exclude<Treatment, 'plain'>, number>;
    seeds: SeedCheck[];
    /** Evidence of a faulty replica that anyone can check. */
    proofs: Proof[];
    /** Never evidence: a distant or slow replica disagrees too. */
    suspicion: Disagreement[];
    sources: SourceProblem[];
  };

/** Ends an audit early. */
export class Stop extends Error {
  constructor(readonly outcome: Failure) {
    super(outcome.reason);
  }
}
