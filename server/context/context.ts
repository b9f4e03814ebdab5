// All that protocol code knows of the world. It reads the time from here, and leaves here what it wants done.

import { faultsTolerated, quorumSize } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { CertificateScheme } from '../crypto/certificates.js';
import type { SigningKey } from '../crypto/ed25519.js';
import { PeerChooser } from './peer-chooser.js';
import { PeerClocks } from './peer-clocks.js';
import { RECOVERY_CAUTION } from './remedies.js';
import { RoundTrip } from './round-trip.js';
import { Switches } from './switches.js';
import type { Tuning } from './tuning.js';

export interface Instant {
  /** For stamps. It may jump. */
  wallUs: number;
  /** For timers. It only rises. */
  elapsedMs: number;
}

/** One part's messages to the same part of other replicas. They leave after the next sync, and may be lost. */
export interface Link {
  send(to: number, message: Uint8Array): void;
  /** It may wait a moment for more of its kind, so that one sync serves them all. */
  sendSoon(to: number, message: Uint8Array): void;
  broadcast(message: Uint8Array): void;
  /** To all, but at once only to `urgentTo`. For the others it rides with their next message, within a short time. */
  broadcastLazily(message: Uint8Array, urgentTo?: number): void;
}

export interface SignedStatement {
  statement: Uint8Array;
  signature: Uint8Array;
}

/** Two statements that no honest replica signs both of. Logs and votes are signed with certificate shares. */
export interface Conflict {
  kind: 'log' | 'vote' | 'checkpoint';
  replica: number;
  first: SignedStatement;
  second: SignedStatement;
}

/** In place of a place in the member list, for a replica that follows an epoch and signs nothing in it. */
export const LEARNER = -1;
/** A peer that is no member of the epoch is known by a number from here on. It may ask, and give what proves itself. */
export const FIRST_GUEST = 1000;

export interface Identity {
  /** The members and terms of one epoch. */
  cluster: Epoch;
  /** This replica's place in the member list, or LEARNER. */
  self: number;
  key: SigningKey;
  certificates: CertificateScheme;
  tuning: Tuning;
  /** The guests that are members of a later epoch, and so hold this one's history. The caller keeps it up to date. */
  successors?: readonly number[];
  /** The next epoch, if it began after a disaster. Then no switch ends this one. */
  restart?: Epoch;
}

export const staleDisk = (what: string): PhalanxError =>
  new PhalanxError(
    'stale-disk',
    `this replica signed ${what}, which its database does not hold: the disk was lost or restored, or the key is in use elsewhere`,
    {
      remedy: `Make sure that no other copy of this replica runs. Put its newest database back if you have it, or else start it with --recover. ${RECOVERY_CAUTION}`,
    },
  );

export class Context implements Identity {
  readonly cluster: Epoch;
  readonly self: number;
  readonly key: SigningKey;
  readonly certificates: CertificateScheme;
  readonly tuning: Tuning;
  readonly replicas: number;
  readonly faults: number;
  readonly quorum: number;
  readonly others: readonly number[];
  readonly isMember: boolean;
  readonly switches: Switches;
  readonly restart: Epoch | undefined;
  readonly peers: PeerChooser;
  readonly clocks = new PeerClocks();
  readonly roundTrip = new RoundTrip();
  /** The message in hand brought something that this replica had asked for, and needed. */
  wasHelped = false;
  now: Instant = { wallUs: 0, elapsedMs: 0 };
  /** The earliest timer asked for in this turn. */
  wakeAtMs = Number.POSITIVE_INFINITY;
  /** Set when the replica must not go on. */
  halt: PhalanxError | undefined;

  constructor(
    identity: Identity,
    readonly keepConflict: (conflict: Conflict) => void,
  ) {
    this.cluster = identity.cluster;
    this.self = identity.self;
    this.key = identity.key;
    this.certificates = identity.certificates;
    this.tuning = identity.tuning;
    this.replicas = this.cluster.replicas.length;
    this.faults = faultsTolerated(this.replicas);
    this.quorum = quorumSize(this.replicas);
    this.others = this.cluster.replicas.map((_, index) => index).filter((index) => index !== this.self);
    this.peers = new PeerChooser(this.others, identity.successors);
    this.isMember = this.self !== LEARNER;
    this.restart = identity.restart;
    this.switches = new Switches(this.cluster);
  }

  get nowMs(): number {
    return this.now.elapsedMs;
  }

  /** Whether a moment has come. If not, the replica is woken for it. */
  isDue(atMs: number): boolean {
    if (atMs <= this.nowMs) return true;
    this.wakeAt(atMs);
    return false;
  }

  wakeAt(atMs: number): void {
    this.wakeAtMs = Math.min(this.wakeAtMs, atMs);
  }

  /** Going on could make this replica sign something that contradicts what it has forgotten. */
  haltForStaleDisk(what: string): void {
    this.halt ??= staleDisk(what);
  }
}
