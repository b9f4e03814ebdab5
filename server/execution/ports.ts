// What execution needs from the rest of the replica. All writes of a turn are one transaction.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Checkpoint, Placement } from '../../sdk/protocol/commitment.js';
import type { Decision } from '../consensus/engine.js';
import type { ChainCursor } from '../mempool/mempool.js';
import type { Picked } from '../ordering/types.js';

/** A command in its final place, without its body. */
export interface Commitment extends Placement, Slot {
  /** Encoded with `encodeResults`. */
  results: Uint8Array;
  /** The chain's value at the position before. */
  previous: Hex;
  chain: Hex;
}

/** The end of the chain. */
export type Tip = Pick<Commitment, 'position' | 'chain' | 'timestamp'>;

/** A pick, with the height of the order-batch that caused it. */
export interface PickAt extends Picked {
  height: number;
}

export interface CommandContext {
  proposer: Hex;
  position: number;
  /** Agreed time in microseconds. It never decreases. */
  timestamp: number;
  epoch: number;
}

/** Runs an application's requests. A refusal is a result. Anything thrown stops the replica. */
export interface CommandRunner {
  /** Returns the results, encoded with `encodeResults`. */
  run(requests: readonly Uint8Array[], context: CommandContext): Uint8Array;
}

export interface DecisionSource {
  /** The first decision above a height that has a payload. */
  nextDecision(afterHeight: number): Decision | undefined;
}

/** The end of an epoch: the order-batch that released its switch. */
export interface Cut {
  height: number;
  /** The switch's position, and the batch's last. */
  position: number;
  last: number;
  /** The id of the next epoch. */
  epochId: Hex;
}

/** Where the rule stood after an order-batch. */
export interface Cursors {
  height: number;
  cursors: ChainCursor[];
  /** Of the epoch's history up to there, less what a version without snapshots executed. */
  weight: number;
}

/** An order-batch that was just executed, and did not end the epoch. Nothing later has been written yet. */
export interface BatchEnd extends Cursors {
  tip: Tip;
  /** Before the batch. */
  earlier: Pick<Cursors, 'weight'> & Tip;
  /** Finds the body of a parked pick. */
  bodyIdOf(digest: Hex): number | undefined;
}

export interface RuleStore {
  cut(): Cut | undefined;
  saveCut(cut: Cut): void;
  /** The rule's cursors after the last executed order-batch. */
  lastCursors(): Cursors | undefined;
  saveCursors(cursors: Cursors): void;
  parked(): PickAt[];
  park(pick: PickAt): void;
  unpark(slot: Slot): void;
}

export interface CommitmentStore {
  add(commitment: Commitment, bodyId: number, pickedAtHeight: number): void;
  tip(): Tip;
  lastSequence(proposer: Hex): number;
}

export interface CheckpointSignature {
  replica: number;
  signature: Uint8Array;
}

export interface SignedCheckpoint extends Checkpoint {
  /** By rising replica. */
  signatures: CheckpointSignature[];
}

export interface CheckpointStore {
  /** `complete` says that it has the f+1 signatures of a receipt. */
  save(checkpoint: SignedCheckpoint, complete: boolean): void;
  /** The checkpoint that covers a position. */
  covering(position: number): SignedCheckpoint | undefined;
  page(first: number, limit: number): SignedCheckpoint[];
  /** Where the first checkpoint that is neither complete nor pruned starts. */
  firstIncomplete(): number | undefined;
  /** The last position that is pruned. */
  readonly prunedThrough: number;
}
