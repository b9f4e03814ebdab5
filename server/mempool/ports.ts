// What the mempool needs from the rest of the replica. Writes are durable once the turn is synced.

import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { StoredLog } from './messages.js';

export interface PendingRow {
  id: number;
  body: Uint8Array;
  /** A client's command that waits for an earlier one. */
  held: boolean;
  /** The encoded entry, once this replica has logged the command. */
  entry: Uint8Array | undefined;
}

export interface BodyStore {
  /** Returns the body's id. */
  add(body: Uint8Array, held: boolean, entry: Uint8Array | undefined): number;
  mark(id: number, held: boolean, entry: Uint8Array | undefined): void;
  /** The command is executed, and its body stays as long as its commitment. */
  settle(id: number): void;
  discard(id: number): void;
  read(id: number, digest?: Hex): Uint8Array;
  readCommitted(digest: Hex): Uint8Array | undefined;
  pending(): Iterable<PendingRow>;
}

export interface LogStore {
  /** Keeps the one uncertified log of an author that this replica has signed. */
  saveProposal(author: number, number: number, bytes: Uint8Array, share: Uint8Array): void;
  proposal(author: number, number: number): { bytes: Uint8Array; share: Uint8Array } | undefined;
  saveCertified(author: number, number: number, log: StoredLog): void;
  /** Certified logs in order. The page ends with the one that reaches `maxBytes`. */
  page(author: number, from: number, limit: number, maxBytes: number): StoredLog[];
}

/** Which slots the ordering rule has taken. */
export interface TakenSlots {
  isTaken(proposer: Hex, sequence: number): boolean;
  /** Every slot of the proposer up to this one is taken. Later ones may be too, if their picks are parked. */
  releasedThrough(proposer: Hex): number;
}

export interface ExecutedCommands {
  positionOf(digest: Hex): number | undefined;
  isPruned(slot: Slot): boolean;
}
