// Decides whether this replica takes a peer's snapshot, and fetches one if so.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Instant } from '../context/context.js';
import { comparePoints, type Point } from '../storage/floor.js';
import { Download } from './download.js';
import { Freshness, type Verdict } from './freshness.js';
import type { Offer, SnapshotMessage } from './messages.js';
import type { Offers, Vouched } from './offers.js';
import { isPruning, type Surroundings } from './ports.js';
import { Snapshot } from './snapshot.js';
import { Sources } from './sources.js';

/** A replay or a download that has gained next to nothing for so long is given up. */
export const STALL_MS = 10_000;
/** A faulty peer could otherwise keep a replay alive with a batch now and then. */
const LEAST_GAIN_BYTES = 2 ** 20;
const REPORT_MS = 5000;
const CHECK_MS = 250;

/** Where this replica stands. */
export interface Situation extends Point {
  position: number;
  /** As the members of its epoch have reported them. */
  peerPositions: number[];
  /** It rests at a cut until its operator equips it for the next epoch. */
  isAwaitingCode: boolean;
  /** Of its epoch's history so far. */
  weight: number;
  /** It has a seat in the newest epoch. */
  isMember: boolean;
  /** It had a seat once, and has none in the newest epoch, so it needs no state. */
  hasLeft: boolean;
  /** Why it cannot go on by replaying, whatever its peers hold. */
  blocked: string | undefined;
  /** What it lacks to run the newest epoch. */
  lacks(): string | undefined;
}

export interface JoinStatus {
  /** Why it does not replay. */
  reason: string;
  /** The snapshot that it fetches. */
  snapshot?: { position: number; bytes: number; size: number };
  waitsFor?: string;
}

/** A whole snapshot, ready to be installed. */
export interface Arrival {
  epoch: Epoch;
  snapshot: Snapshot;
  verdict: Verdict;
}

export class Joiner {
  status: JoinStatus | undefined;
  /** Its peers have pruned what it needs next. */
  isCutOff = false;
  /** The staged tables are empty, or hold only the download's rows. */
  isStagingClean: boolean;
  private download: Download | undefined;
  private sources = new Sources();
  private freshness: Freshness | undefined;
  private readonly givenUp = new Set<Hex>();
  /** It started with no history, and has not yet been level with its peers. */
  private isNew: boolean;
  private replayed: { epoch: number; weight: number; atMs: number } | undefined;
  private gainedAtMs: number | undefined;
  private told = { message: '', atMs: 0 };

  constructor(
    private readonly parts: Surroundings,
    private readonly offers: Offers,
  ) {
    const { store, epochs } = parts;
    const row = store.snapshots.all().find(({ stage }) => stage === 'joining');
    const snapshot = row && new Snapshot(store.snapshots, row);
    const epoch = snapshot && epochs.get(snapshot.header.epoch);
    if (epoch) this.download = new Download(store, epoch, snapshot.signedName, snapshot);
    else snapshot?.setStage('dropped');
    this.isStagingClean = this.download !== undefined;
    this.isNew = store.commitments.tip().position === 0;
  }

  /** It has no history to lose, and a snapshot is on its way. */
  get isStartingAfresh(): boolean {
    return this.isNew && this.status?.snapshot !== undefined && this.status.waitsFor === undefined;
  }

  /** True if the message brought something that was needed. */
  receive(
    from: number,
    message: Extract<SnapshotMessage, { kind: 'piece' | 'newest' }>,
    nowMs: number,
  ): boolean {
    if (message.kind === 'newest') this.freshness?.hear(from, message.nonce, message.epochId);
    if (message.kind !== 'piece' || message.manifest !== this.download?.name.manifest) return false;
    const intake = this.download.take(message.piece, message.items);
    this.sources.answered(from, message.piece, intake, nowMs);
    if (intake === 'new') this.gainedAtMs = nowMs;
    return intake === 'new';
  }

  linkChanged(peer: number): void {
    this.sources.forget(peer);
  }

  /** The caller installs an arrival in the same turn, and then calls `finish`. */
  advance(own: Situation, now: Instant, wakeAt: (atMs: number) => void): Arrival | undefined {
    const nowMs = now.elapsedMs;
    const candidates = this.candidatesFor(own);
    this.isNew &&= !this.isLevel(own);
    this.isCutOff = this.arePeersPast(own, nowMs);
    if (this.download && !this.isWorthGoingOn(this.download, own, candidates, nowMs)) this.finish();
    const reason = own.hasLeft ? undefined : this.reasonToJoin(own, candidates[0]);
    if (!reason) {
      this.status = undefined;
      return undefined;
    }
    wakeAt(nowMs + CHECK_MS);
    this.download ??= this.start(candidates);
    const { download } = this;
    if (!download) {
      const waitsFor =
        candidates.length > 0 ? undefined : 'a snapshot that f+1 members of the newest epoch have signed';
      return this.report({ reason, waitsFor }, nowMs);
    }

    const { name, epoch, snapshot, bytes } = download;
    const status = { reason, snapshot: { position: name.position, bytes, size: name.size } };
    if (!snapshot || !download.isWhole) {
      const peers = this.offers.sourcesOf(name);
      wakeAt(
        this.sources.ask(download, peers, nowMs, (peer, piece) =>
          this.parts.send([peer], { kind: 'fetch', manifest: name.manifest, piece }),
        ),
      );
      const isStalled = nowMs >= (this.gainedAtMs ?? nowMs) + STALL_MS;
      return this.report({ ...status, waitsFor: isStalled ? 'a peer that sends it' : undefined }, nowMs);
    }
    const lacks = own.lacks();
    if (lacks) return this.report({ ...status, waitsFor: `its operator, since ${lacks}` }, nowMs);
    this.freshness ??= new Freshness(this.parts, epoch, name.manifest, now);
    const verdict = this.freshness.advance(own.isMember, nowMs);
    if (verdict) return { epoch, snapshot, verdict };
    const isOverdue = nowMs >= (this.gainedAtMs ?? nowMs) + REPORT_MS;
    const waitsFor = isOverdue ? `a quorum to confirm that epoch ${epoch.epoch} is the newest` : undefined;
    return this.report({ ...status, waitsFor }, nowMs);
  }

  /** Ends the download, whether it is installed or given up. */
  finish(): void {
    const snapshot = this.download?.snapshot;
    if (snapshot?.stage === 'joining') snapshot.setStage('dropped');
    this.download = this.freshness = this.gainedAtMs = this.replayed = this.status = undefined;
    this.isStagingClean = false;
  }

  private isLevel({ epoch, position, peerPositions }: Situation): boolean {
    const { newest } = this.parts.epochs;
    const level = peerPositions.filter((theirs) => theirs <= position);
    return epoch === newest.epoch && position > 0 && level.length > faultsTolerated(newest.replicas.length);
  }

  /** Newest first. */
  private candidatesFor(own: Situation): Vouched[] {
    const { newest } = this.parts.epochs;
    const faults = faultsTolerated(newest.replicas.length);
    return this.offers
      .in(newest)
      .filter((one) => one.signatures.length > faults && comparePoints(one, own) > 0);
  }

  /** A snapshot costs a replica its history. So one that keeps it all waits to see if some peer still has the rest. */
  private arePeersPast(own: Situation, nowMs: number): boolean {
    const { offers, replayed } = this;
    const { retention, peers, epochs } = this.parts;
    const isPast = ({ floor }: Offer): boolean => comparePoints(floor, own) > 0;
    if (!offers.isSaid(isPast)) {
      this.replayed = undefined;
      return false;
    }
    const hasGained = replayed?.epoch !== own.epoch || own.weight >= replayed.weight + LEAST_GAIN_BYTES;
    const isStalled = !hasGained && !own.isAwaitingCode;
    if (!isStalled) this.replayed = { epoch: own.epoch, weight: own.weight, atMs: nowMs };
    const others = peers.peersOf(epochs.newest).filter((peer) => peers.wanted.has(peer));
    const areAllPast = offers.ofMembers().filter(isPast).length === others.length;
    return isPruning(retention) || areAllPast || (isStalled && nowMs >= replayed.atMs + STALL_MS);
  }

  private reasonToJoin(own: Situation, newest: Vouched | undefined): string | undefined {
    if (own.blocked) return own.blocked;
    if (this.isCutOff) return 'its peers have pruned the history that it needs';
    if (this.download) return this.status?.reason ?? 'it had begun to take a snapshot';
    const lacksMost = this.isNew && 2 * own.position < (newest?.position ?? 0);
    return lacksMost && isPruning(this.parts.retention)
      ? 'it has no history, and need not keep all'
      : undefined;
  }

  private isWorthGoingOn(download: Download, own: Situation, all: Vouched[], nowMs: number): boolean {
    const { epoch, name } = download;
    const point = { epoch: epoch.epoch, height: name.height };
    if (own.hasLeft || epoch !== this.parts.epochs.newest || comparePoints(point, own) <= 0) return false;
    this.gainedAtMs ??= nowMs;
    if (all.every(({ manifest }) => manifest === name.manifest)) return true;
    const isDropped = this.offers.isSaid(({ snapshots: [oldest] }) => (oldest?.height ?? 0) > name.height);
    const isOverdue = nowMs >= this.gainedAtMs + (isDropped ? 2 * CHECK_MS : STALL_MS);
    const isStalled = isOverdue && !download.isWhole;
    if (isStalled) this.givenUp.add(name.manifest);
    return !isStalled;
  }

  private start(candidates: Vouched[]): Download | undefined {
    const { store, epochs } = this.parts;
    if (!this.isStagingClean) return undefined;
    const fresh = candidates.find(({ manifest }) => !this.givenUp.has(manifest));
    if (!fresh) this.givenUp.clear();
    const name = fresh ?? candidates[0];
    this.sources = new Sources();
    return name && new Download(store, epochs.newest, name);
  }

  private report(status: JoinStatus, nowMs: number): undefined {
    const { reason, snapshot, waitsFor } = status;
    this.status = status;
    if (!snapshot && !waitsFor) return;
    const progress = snapshot
      ? `, and has ${Math.floor((100 * snapshot.bytes) / Math.max(1, snapshot.size))}% of the ${snapshot.size} bytes of that of position ${snapshot.position}`
      : '';
    const message = `this replica joins by a snapshot, as ${reason}${progress}${waitsFor ? `. It waits for ${waitsFor}` : ''}`;
    if (message === this.told.message || (this.told.message && nowMs < this.told.atMs + REPORT_MS)) return;
    this.told = { message, atMs: nowMs };
    this.parts.notify(waitsFor ? 'warn' : 'info', message);
  }
}
