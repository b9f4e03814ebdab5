// A replica as a state machine: events go in, and what to send and when to wake comes out.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Command } from '../../sdk/protocol/command.js';
import type { PhalanxError } from '../../sdk/protocol/errors.js';
import type { EngineStatus } from '../consensus/engine.js';
import type { Instant } from '../context/context.js';
import type { Executed } from '../execution/executor.js';
import type { Admission, Origin } from '../mempool/admission.js';
import type { Usage } from '../mempool/budget.js';

export interface Outgoing {
  to: number;
  message: Uint8Array;
}

export interface ExecutedBatch extends Executed {
  /** This replica's signature of the checkpoint. */
  signature: Uint8Array;
}

/** Something for the operator's log. */
export interface Notice {
  level: 'info' | 'warn';
  message: string;
}

/** None of it may be acted on before the turn's writes are synced. */
export interface Effects {
  messages: Outgoing[];
  executed: ExecutedBatch[];
  notices: Notice[];
  /** Every position up to here has a receipt. */
  receiptPosition: number;
  /** On the `elapsedMs` clock. */
  wakeAtMs: number;
  /** Something else will be told of this turn. */
  mustSync?: boolean;
  /** The replica must stop, and send nothing more. */
  halt: PhalanxError | undefined;
}

/** What a peer last said of itself. It may be lying. */
export interface PeerReport {
  replica: number;
  position: number;
  decidedHeight: number;
  /** Its clock less this replica's, as seen across the link's delay. */
  clockOffsetMs: number;
  heardAtMs: number;
}

export interface CoreStatus extends EngineStatus {
  position: number;
  receiptPosition: number;
  decidedHeight: number;
  executedHeight: number;
  /** It is getting its history back after a lost disk, and refuses commands. */
  recovering: boolean;
  /** Its epoch has ended. */
  isCut?: boolean;
  /** Commands that are known here and not executed. */
  pending: number;
  /** Commands in agreed logs that the rule has not picked. */
  open: number;
  backlog: Usage;
  heldBack: Usage;
  /** By author, the number of the last certified log held. */
  logs: number[];
  peers: PeerReport[];
}

export interface ProposerStatus {
  /** The last sequence number that has a position. */
  committedSequence: number;
  /** The first sequence number that is neither taken nor in this replica's chain. */
  nextSequence: number;
  heldBack: { sequence: number; digest: Hex }[];
}

/** A turn is any number of events, then one `advance`. */
export interface Core {
  submit(command: Command, origin: Origin, now: Instant): Admission;
  /** Takes any bytes from an authenticated peer. True if this replica had asked for them, and needed them. */
  receive(from: number, message: Uint8Array, now: Instant): boolean;
  linkChanged(peer: number, up: boolean, now: Instant): void;
  advance(now: Instant): Effects;
  status(): CoreStatus;
  /** About how many commands are on their way. */
  readonly load: number;
  /** The shortest that a quorum has taken to answer. */
  readonly roundTripMs?: number;
  proposer(key: Hex): ProposerStatus;
  /** Whether a proposer has so much of the backlog that no more of its commands should be read for now. */
  hasUsedItsPart(proposer: Hex): boolean;
  /** Whether a command is stored here and not yet executed. */
  isPending(digest: Hex): boolean;
}
