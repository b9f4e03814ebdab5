// The seam between Phalanx and a consensus engine. An engine agrees on payloads, and knows nothing of logs.
import type { Context, Link } from '../context/context.js';

export interface Decision {
  /** Counts from 1 without gaps. */
  height: number;
  /** Empty when the engine only needed a step. */
  payload: Uint8Array;
  /** The engine's own evidence for the decision. */
  proof: Uint8Array;
}

export interface EngineHost {
  /** A payload to follow those that are proposed and not yet decided. Empty if there is nothing to add. */
  build(undecided: readonly Uint8Array[]): Uint8Array;
  validate(payload: Uint8Array): boolean;
  /** Called once for each height, in order. */
  deliver(decision: Decision): void;
  /** Whether anything awaits a decision. Without work, an engine should fall silent. */
  hasWork(): boolean;
  /** How long a leader should let more work gather before it calls `build`. */
  gatherMs(undecided: readonly Uint8Array[]): number;
  /** The most that `gatherMs` can be at the present load. */
  longestGatherMs(): number;
  /** Tells a leader of the work that this replica waits for, which a faulty replica may have kept from it. */
  remind(leader: number): void;
}

/** The engine's part of the disk. Writes are durable before any message of the same turn leaves. */
export interface EngineStore {
  entries(): Iterable<[string, Uint8Array]>;
  put(key: string, value: Uint8Array): void;
  delete(key: string): void;
  decidedHeight(): number;
  /** What was delivered, from a height on. The page ends with the decision that reaches `maxBytes`. */
  decisions(from: number, limit: number, maxBytes: number): Decision[];
}

export interface EngineStatus {
  round: number;
  leader: number;
  /** Rounds that this replica has timed out since it started. */
  timeouts: number;
  /** It lost its disk, and is not yet past everything that it may have signed. */
  abstaining: boolean;
}

export interface Engine {
  /** Throws a FormatError for malformed bytes. */
  receive(from: number, message: Uint8Array): void;
  /** Does what is due. Called at the end of every turn. */
  advance(): void;
  /** A peer says that it has decided up to a height. */
  peerDecided(peer: number, height: number): void;
  /** A link came up, so earlier messages to that peer may have been lost. */
  connected(peer: number): void;
  status(): EngineStatus;
  /** Who will probably build the next payload, and so should hear of new work first. */
  nextProposer(): number;
  /** A message that proves how far this replica is, for a peer that lost its disk. */
  report(): Uint8Array;
  /** After a lost disk: sign nothing until `rejoin`. */
  suspend(): void;
  /** A quorum's reports were received. Returns what they prove of the height that had been decided. */
  rejoin(): { atLeast: number; atMost: number };
}

export interface EngineOptions {
  context: Context;
  link: Link;
  store: EngineStore;
}

export type CreateEngine = (host: EngineHost, options: EngineOptions) => Engine;

/** Answers a peer that still follows an epoch which is over here. Throws a FormatError for malformed bytes. */
export type AnswerFromArchive = (
  message: Uint8Array,
  store: Pick<EngineStore, 'decisions' | 'decidedHeight'>,
  replicas: number,
) => Uint8Array | undefined;

/** What a snapshot takes from the engine, so that a replica can start at its height. */
export interface Portability {
  /** How many of the last decisions a starting engine reads. */
  recalled(replicas: number): number;
  /** The decision without the part of its proof that may differ between honest replicas. */
  bare(decision: Decision, replicas: number): Decision;
}
