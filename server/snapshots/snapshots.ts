// Snapshots, pruning and joining. docs/snapshots.md states the protocol.
//
//   1. After the same order-batches, every replica scans its state into chunks, and signs their manifest.
//   2. Once a quorum has signed two snapshots, the history before the older one may be pruned.
//   3. A replica that needs pruned history fetches a snapshot that f+1 members of the newest epoch have signed.
import type { Instant } from '../context/context.js';
import { unlessDamaged } from '../context/damage.js';
import type { BatchEnd } from '../execution/ports.js';
import type { CoreStatus, Effects, Notice, Outgoing } from '../replica/core.js';
import { recordVerdict } from './freshness.js';
import { type Arrival, Joiner, type JoinStatus, type Situation, STALL_MS } from './joiner.js';
import { encodeSnapshotMessage, type SignedName, type SnapshotMessage } from './messages.js';
import { Offers } from './offers.js';
import type { Surroundings } from './ports.js';
import { Pruner } from './pruner.js';
import { itemsOf } from './serve.js';
import { type Membership, Shelf } from './shelf.js';

const OFFER_MS = 1000;
/** There is a slice so often. Deleting must keep up with the load, so a late slice deletes up to twice as much. */
const SLICE_MS = 16;
const LARGEST_SLICE = 2;
/** A slice scans no more when it is late, since a turn also has to sync what was scanned. */
const SCANNED_CHUNKS = 1 / 2;
/** With nothing to do, it looks so often for history that has grown old. */
const IDLE_MS = 250;

export type SnapshotOptions = Omit<Surroundings, 'send' | 'notify'>;

export interface SnapshotStatus {
  /** Oldest first. */
  held: (SignedName & { epoch: number; isKept: boolean })[];
  /** The position of the snapshot that is being taken. */
  taking: number | undefined;
  /** Why more history is kept than the retention asks for. */
  pruningHeldBy: string | undefined;
  joining: JoinStatus | undefined;
}

export class Snapshots {
  readonly shelf: Shelf;
  private readonly parts: Surroundings;
  private readonly offers: Offers;
  private readonly pruner: Pruner;
  private readonly joiner: Joiner;
  private readonly messages: Outgoing[] = [];
  private readonly notices: Notice[] = [];
  private weight: number;
  private offered = { version: -1, atMs: 0 };
  private compared = -1;
  private sweptVersion = -1;
  private slicedAtMs = Number.NEGATIVE_INFINITY;
  private isBusy = true;
  private lookAtMs = 0;
  private wakeAtMs = Number.POSITIVE_INFINITY;
  private receipted = { position: -1, atMs: 0 };

  constructor(options: SnapshotOptions, membership: Membership) {
    this.parts = {
      ...options,
      send: (peers, content) => {
        const message = encodeSnapshotMessage(content);
        for (const to of peers) this.messages.push({ to, message });
      },
      notify: (level, message) => this.notices.push({ level, message }),
    };
    this.offers = new Offers(this.parts);
    this.shelf = new Shelf(this.parts, this.offers, membership);
    this.pruner = new Pruner(this.parts, this.shelf, this.offers);
    this.joiner = new Joiner(this.parts, this.offers);
    this.weight = options.store.rule.lastCursors()?.weight ?? 0;
  }

  /** Its peers have pruned what it needs next. */
  get isCutOff(): boolean {
    return this.joiner.isCutOff;
  }

  /** A replay should then cross no cut: state from epoch 0 may differ from the peers', and only a snapshot cures that. */
  get isStartingAfresh(): boolean {
    return this.joiner.isStartingAfresh;
  }

  status(): SnapshotStatus {
    const { held, scan } = this.shelf;
    return {
      held: held.map(({ signedName, header, stage }) => ({
        ...signedName,
        epoch: header.epoch,
        isKept: stage === 'kept',
      })),
      taking: scan?.header.position,
      pruningHeldBy: this.pruner.heldBy,
      joining: this.joiner.status,
    };
  }

  afterBatch(end: BatchEnd): void {
    this.weight = end.weight;
    this.shelf.afterBatch(end);
    if (this.shelf.scan) this.lookAtMs = 0;
  }

  /** Call before anything of the new epoch is executed. */
  enter(membership: Membership, bodyIdOf: BatchEnd['bodyIdOf']): void {
    this.weight = this.lookAtMs = 0;
    this.shelf.enter(membership, bodyIdOf);
  }

  /** Call once an arrival is installed. */
  joined(membership: Membership, { snapshot, verdict }: Arrival, now: Instant): void {
    const { epoch, position, weight } = snapshot.header;
    this.weight = weight;
    this.lookAtMs = 0;
    recordVerdict(this.parts.store.meta, verdict, epoch, now.wallUs);
    this.shelf.adopt(membership, snapshot);
    this.joiner.finish();
    this.parts.notify('info', `installed the snapshot of position ${position}, where its history now begins`);
  }

  /** True if it brought something that was needed. `mayRead` is false for a retired key. */
  receive(from: number, message: SnapshotMessage, mayRead: boolean, now: Instant): boolean {
    const { store, epochs, send } = this.parts;
    if (message.kind !== 'fetch') this.lookAtMs = 0;
    if (message.kind === 'offer') this.offers.hear(from, message.offer);
    else if (message.kind === 'challenge')
      send([from], { kind: 'newest', nonce: message.nonce, epochId: epochs.newest.epochId });
    else if (message.kind === 'fetch') {
      const snapshot = mayRead ? this.shelf.find(message.manifest) : undefined;
      const items = snapshot && unlessDamaged(() => itemsOf(store, snapshot, message.piece));
      send([from], { ...message, kind: 'piece', items: items ?? [] });
    } else return this.joiner.receive(from, message, now.elapsedMs);
    return false;
  }

  linkChanged(peer: number, up: boolean): void {
    this.joiner.linkChanged(peer);
    if (up) this.offerTo([peer]);
    else this.offers.forget(peer);
  }

  /** Most turns bring nothing new for `advance`. Then the replica is only woken for what it had asked for. */
  isDue(nowMs: number, effects: Effects): boolean {
    if (nowMs >= Math.min(this.lookAtMs, this.wakeAtMs)) return true;
    effects.wakeAtMs = Math.min(effects.wakeAtMs, this.wakeAtMs);
    return false;
  }

  /** Adds to the turn's effects. The caller installs an arrival at once, and then calls `joined`. */
  advance(
    own: Omit<Situation, 'weight'>,
    status: CoreStatus,
    now: Instant,
    effects: Effects,
  ): Arrival | undefined {
    const { shelf, offers } = this;
    const nowMs = now.elapsedMs;
    this.lookAtMs = nowMs + (shelf.scan ? 0 : SLICE_MS);
    this.wakeAtMs = Number.POSITIVE_INFINITY;
    const wakeAt = (atMs: number): void => {
      this.wakeAtMs = Math.min(this.wakeAtMs, atMs);
      effects.wakeAtMs = Math.min(effects.wakeAtMs, atMs);
    };
    if (this.compared !== offers.version) shelf.compare();
    this.compared = offers.version;
    this.forgetUnprovable(status, nowMs);
    const isWaiting = !this.joiner.isStagingClean || this.sweptVersion !== shelf.version;
    const hasScan = shelf.scan !== undefined && shelf.scan.header.position <= status.receiptPosition;
    if (nowMs >= this.slicedAtMs + (this.isBusy || isWaiting || hasScan ? SLICE_MS : IDLE_MS)) {
      this.isBusy = this.slice(status, now);
      effects.mustSync ||= this.isBusy;
    }
    const arrival = this.joiner.advance({ ...own, weight: this.weight }, now, wakeAt);
    if (this.isBusy || isWaiting || hasScan) wakeAt(this.slicedAtMs + SLICE_MS);
    if (this.offered.version !== shelf.version || nowMs >= this.offered.atMs + OFFER_MS) {
      this.offered = { version: shelf.version, atMs: nowMs };
      this.offerTo(this.parts.peers.wanted.keys());
    }
    effects.halt ??= shelf.halt;
    return arrival;
  }

  /** Hands over what is to be sent and logged. */
  drainInto(effects: Effects): void {
    if (this.messages.length + this.notices.length === 0) return;
    effects.messages.push(...this.messages.splice(0));
    effects.notices.push(...this.notices.splice(0));
  }

  /** False if there was nothing to do. The scan and the deletions each get their bytes, so that neither starves. */
  private slice({ receiptPosition }: CoreStatus, now: Instant): boolean {
    const { shelf, joiner } = this;
    const { store, chunkBytes } = this.parts;
    const bytes = chunkBytes * Math.min(LARGEST_SLICE, (now.elapsedMs - this.slicedAtMs) / SLICE_MS);
    this.slicedAtMs = now.elapsedMs;
    const hasScanned = shelf.advance(chunkBytes * SCANNED_CHUNKS, receiptPosition);
    if (joiner.isStagingClean && this.sweptVersion === shelf.version)
      return this.pruner.advance(2 * bytes, now.wallUs) || hasScanned;
    if (!store.sweeper.sweepSnapshots(2 * bytes)) return true;
    this.sweptVersion = shelf.version;
    joiner.isStagingClean ||= store.sweeper.sweepStaging(bytes);
    this.pruner.advance(bytes, now.wallUs);
    return true;
  }

  /** A position can get no receipt once the peers have pruned its signatures, and every later one would wait for it. */
  private forgetUnprovable({ position, receiptPosition }: CoreStatus, nowMs: number): void {
    // Time without links does not count, as a peer that keeps all its history could not be asked then.
    const isAtRisk =
      receiptPosition < position && this.offers.isSaid(({ floor }) => floor.position > receiptPosition);
    if (!isAtRisk || receiptPosition !== this.receipted.position)
      this.receipted = { position: receiptPosition, atMs: nowMs };
    if (nowMs < this.receipted.atMs + STALL_MS) return;
    const floors = this.offers.ofMembers().map(({ floor }) => floor.position);
    const isPruned = (at: number): boolean => this.offers.isSaid(({ floor }) => floor.position >= at);
    const through = Math.max(0, ...floors.filter(isPruned));
    if (through <= Math.max(receiptPosition, this.parts.store.floor.position) || through > position) return;
    if (this.pruner.forgetThrough(through))
      this.parts.notify(
        'warn',
        `its peers have pruned the signatures up to position ${through}, so this replica's history now begins there`,
      );
  }

  private offerTo(peers: Iterable<number>): void {
    const { offer } = this.shelf;
    if (offer.snapshots.length > 0 || offer.floor.position > 0)
      this.parts.send(peers, { kind: 'offer', offer });
  }
}
