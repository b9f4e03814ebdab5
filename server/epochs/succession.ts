// One replica through all its epochs. It runs a core for the current epoch, and a new one after each cut.
//
//   1. Operators approve a plan. Replicas store it, and pass it on. Newcomers follow the epoch as learners.
//   2. Each member of the plan signs that it is ready. With enough of those, a member sends the switch.
//   3. The order-batch that releases the switch is the cut: the core executes nothing more, but still takes commands.
//   4. Once the cut has a receipt there is a link. Pending commands are carried over, and the next core starts.
//   5. A replica that has no seat there hands its commands over instead, and retires.
//
// A replica that cannot replay its way there starts a new core from a snapshot of the newest epoch.

import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Member } from '../../sdk/protocol/cluster.js';
import type { Command } from '../../sdk/protocol/command.js';
import { exceedsItems, parseMessage } from '../../sdk/protocol/documents.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { type Link, linkSchema } from '../../sdk/protocol/epochs/link.js';
import { FormatError, PhalanxError } from '../../sdk/protocol/errors.js';
import type { Portability } from '../consensus/engine.js';
import { portability } from '../consensus/hotstuff/archive.js';
import { type Instant, LEARNER } from '../context/context.js';
import { DamageError } from '../context/damage.js';
import type { Tuning } from '../context/tuning.js';
import type { SigningKey } from '../crypto/ed25519.js';
import { createLearnerScheme } from '../crypto/scheme.js';
import type { BatchEnd, Cut } from '../execution/ports.js';
import { type Admission, type Origin, refuse } from '../mempool/admission.js';
import type { Core, CoreStatus, Effects, Notice, Outgoing, ProposerStatus } from '../replica/core.js';
import { ABOUT_EPOCHS, ABOUT_SNAPSHOTS } from '../replica/messages.js';
import { Receipts } from '../replica/receipts.js';
import { Replica, type ReplicaOptions } from '../replica/replica.js';
import { CHUNK_BYTES } from '../snapshots/format.js';
import { isDoubtedAfter } from '../snapshots/freshness.js';
import type { Arrival } from '../snapshots/joiner.js';
import { decodeSnapshotMessage } from '../snapshots/messages.js';
import { mayForgoHistory, type Retention } from '../snapshots/ports.js';
import { Snapshots } from '../snapshots/snapshots.js';
import { ifReadable } from '../storage/integrity.js';
import { tryToExtend } from '../storage/links.js';
import type { Store } from '../storage/store.js';
import { Archive } from './archive.js';
import { belongingsOf, type Pending } from './carry.js';
import { Circle, isRetiredKey } from './circle.js';
import { Directory } from './directory.js';
import { type Equipment, seatIn } from './equipment.js';
import { Gossip } from './gossip.js';
import { Handover, takeOver } from './handover.js';
import { decodeEpochMessage, type EpochMessage, epochOf, inEpoch } from './messages.js';
import { checkCut, crossCut, leap, linkAfter } from './passage.js';
import { Planner } from './planner.js';
import { Plans, type Proposal } from './plans.js';
import { Readiness } from './readiness.js';
import { Tenure } from './tenure.js';

/** Far more than a true link has. Parsing a message of tiny items would take long, and much memory. */
const MAX_LINK_ITEMS = 2000;

export type CreateCore = (options: ReplicaOptions, now: Instant) => Core;

export interface SuccessionOptions {
  /** It is extended as links are learnt. */
  epochs: Epochs;
  store: Store;
  equipment: Equipment;
  tuning: Tuning;
  retention?: Retention;
  /** For the simulator: another engine's, and smaller chunks. */
  portability?: Portability;
  chunkBytes?: number;
  /** In place of the honest replica: a faulty wrapper, or a baseline to measure against. */
  createCore?: CreateCore;
}

/** What has happened to the epochs. Like all effects, it may be acted on once the turn is synced. */
export type EpochEvent =
  /** These are now the peers to link to, by their numbers, and this is the key to link with. */
  | { kind: 'peers'; peers: ReadonlyMap<number, Member>; key: SigningKey }
  | { kind: 'plans' }
  | { kind: 'link'; link: Link }
  | { kind: 'entered'; epoch: Epoch; dropped: Pending[] }
  /** It has installed a snapshot, and will never tell of the positions up to this one. `entered` may follow. */
  | { kind: 'joined'; position: number }
  /** It has begun to hand its commands over. */
  | { kind: 'leaving' }
  /** It has left, and nobody needs it any more. */
  | { kind: 'retired' };

export class Succession implements Core {
  readonly epochs: Epochs;
  readonly plans: Plans;
  readonly receipts: Receipts;
  readonly directory: Directory;
  readonly snapshots: Snapshots;
  tenure: Tenure;
  /** Why it cannot enter the next epoch, although it has executed the cut. */
  lacks: string | undefined;
  /** Set once it has executed the cut that leaves it without a seat. */
  handover: Handover | undefined;
  /** The caller takes them after each turn. */
  readonly events: EpochEvent[] = [];
  private readonly store: Store;
  private readonly planner: Planner;
  private archive: Archive;
  private readonly gossip: Gossip;
  private readonly circle: Circle;
  private readonly messages: Outgoing[] = [];
  private readonly notices: Notice[] = [];
  private isRetired = false;
  /** Why replaying will not take it to the newest epoch. */
  private blocked: string | undefined;
  /** It lacks the code of the epoch that it is in, so its core is never run. */
  private isDormant = false;

  /** Resumes from the store. The caller holds a transaction open, as in any turn. */
  constructor(
    private readonly options: SuccessionOptions,
    now: Instant,
  ) {
    const { epochs, store, equipment, tuning } = options;
    this.epochs = epochs;
    this.store = store;
    store.links.load(epochs);
    for (const link of epochs.fileLinks) store.links.add(link);
    this.plans = new Plans(epochs, store.plans);
    this.receipts = new Receipts(epochs, store);
    this.directory = new Directory(epochs.first);
    this.gossip = new Gossip(epochs, this.plans, this.directory);
    this.circle = new Circle(epochs, this.plans, this.directory, equipment);
    const readiness = new Readiness(equipment, this.gossip, tuning.listenSeconds * 1000);
    this.planner = new Planner(epochs, this.plans, this.gossip, readiness, (notice) =>
      this.notices.push(notice),
    );
    const epoch = epochs.get(store.epoch);
    if (!epoch) throw new DamageError(`the link to epoch ${store.epoch}`);
    const lacks = equipment.lacks(epoch, seatIn(epoch, equipment));
    this.isDormant = lacks !== undefined;
    this.blocked = lacks && `it cannot run epoch ${epoch.epoch}: ${lacks}`;
    if (lacks && (epoch === epochs.newest || !this.mayForgoHistory))
      throw new PhalanxError('not-equipped', `cannot run epoch ${epoch.epoch}: ${lacks}`);
    this.tenure = this.begin(epoch, now);
    const { retention = {}, chunkBytes = CHUNK_BYTES } = options;
    this.snapshots = new Snapshots(
      {
        store,
        epochs,
        peers: this.directory,
        planned: () => this.plans.all.filter(({ isUnderWay }) => isUnderWay).map(({ plan }) => plan.terms),
        tuning,
        retention,
        chunkBytes,
        portability: options.portability ?? portability,
      },
      { epoch, ...this.tenure.seat },
    );
    this.archive = new Archive(store, epoch.id);
    this.choosePeers(now);
  }

  submit(command: Command, origin: Origin, now: Instant): Admission {
    if (this.handover) return refuse('retired', 'this replica has left the cluster');
    if (this.isDormant) return refuse('recovering', 'this replica is getting a snapshot from its peers');
    return this.tenure.core.submit(command, origin, now);
  }

  /** Takes a link from anywhere. True if it was the next one. */
  learn(link: Link): boolean {
    if (link.epoch !== this.epochs.newest.epoch + 1 || !tryToExtend(this.epochs, link)) return false;
    const verified = this.epochs.linkTo(link.epoch) as Link;
    this.store.links.add(verified);
    this.events.push({ kind: 'link', link: verified });
    this.planner.hurry();
    return true;
  }

  /** Takes a plan from an operator, who may also ask for its switch. Throws a FormatError that says what is wrong. */
  propose(request: Uint8Array, isApplied: boolean, now: Instant): Proposal {
    return this.planner.propose(request, isApplied, now);
  }

  receive(from: number, bytes: Uint8Array, now: Instant): boolean {
    if (bytes[0] === ABOUT_EPOCHS)
      return ifReadable(() => this.hear(from, decodeEpochMessage(bytes), now)) ?? false;
    if (bytes[0] === ABOUT_SNAPSHOTS) {
      const heard = ifReadable(() => decodeSnapshotMessage(bytes));
      return heard !== undefined && this.snapshots.receive(from, heard, !this.hasLeft(from), now);
    }
    if (this.isDormant) return false;
    const [number, message] = ifReadable(() => epochOf(bytes)) ?? [this.tenure.epoch.epoch, bytes];
    const { tenure } = this;
    if (number === tenure.epoch.epoch && !this.handover)
      return (tenure.hasMember(from) || !this.hasLeft(from)) && tenure.receive(from, message, now);
    const [epoch, next] = [this.epochs.get(number), this.epochs.get(number + 1)];
    if (!epoch || !next || number > tenure.epoch.epoch) return false;
    try {
      const answer = this.archive.answer(epoch, next.after, message, now);
      if (answer) this.messages.push({ to: from, message: inEpoch(number, answer) });
    } catch (error) {
      if (!(error instanceof FormatError || error instanceof DamageError)) throw error;
    }
    return false;
  }

  linkChanged(peer: number, up: boolean, now: Instant): void {
    this.directory.setLink(peer, up);
    if (!this.handover) this.tenure.linkChanged(peer, up, now);
    this.snapshots.linkChanged(peer, up);
    if (up) this.gossip.greet(peer);
  }

  advance(now: Instant): Effects {
    // It does not leave in the turn of the cut, after which the gateway may have more to hand over.
    const { gossip, circle, handover } = this;
    const effects = handover || this.isDormant ? atRest(this.status()) : this.tenure.advance(now);
    const wakeAt = (atMs: number): void => {
      effects.wakeAtMs = Math.min(effects.wakeAtMs, atMs);
    };
    let status = this.status();
    const hasCrossed = status.isCut && !effects.halt && this.cross(status, now);
    if (hasCrossed || this.advanceSnapshots(status, effects, now)) {
      wakeAt(now.elapsedMs);
      status = this.status();
    }
    const { tenure } = this;
    this.planner.advance(tenure, status, now, wakeAt);
    this.choosePeers(now);
    if (handover) this.leave(handover, now, wakeAt);
    else if (circle.learners.length > 0 && tenure.seat.self >= 0)
      wakeAt(tenure.tell(circle.learners, status, now, this.messages));
    const decidedIn = Math.max(0, tenure.epoch.epoch - (status.decidedHeight > 0 ? 0 : 1));
    wakeAt(gossip.advance(decidedIn, now.elapsedMs));
    effects.mustSync ||= this.events.length > 0;
    this.snapshots.drainInto(effects);
    effects.messages.push(...this.messages.splice(0), ...gossip.messages.splice(0));
    effects.notices.push(...this.notices.splice(0));
    return effects;
  }

  status(): CoreStatus {
    return this.tenure.core.status();
  }

  proposer(key: Hex): ProposerStatus {
    return this.tenure.core.proposer(key);
  }

  hasUsedItsPart(proposer: Hex): boolean {
    return !this.handover && this.tenure.core.hasUsedItsPart(proposer);
  }

  get load(): number {
    return this.tenure.core.load;
  }

  isPending(digest: Hex): boolean {
    return this.tenure.core.isPending(digest);
  }

  private begin(epoch: Epoch, now: Instant): Tenure {
    const { equipment, tuning, store, createCore = (options, at) => new Replica(options, at) } = this.options;
    const seat = { ...seatIn(epoch, equipment), ...(this.isDormant && { self: LEARNER }) };
    const fitted = this.isDormant ? { certificates: createLearnerScheme(epoch) } : equipment.fit(epoch, seat);
    const afterBatch = (end: BatchEnd): void => this.snapshots.afterBatch(end);
    const options = { cluster: epoch, ...seat, ...fitted, tuning, store, afterBatch };
    const next = this.epochs.get(epoch.epoch + 1);
    const restart = next?.restart && next;
    return new Tenure(epoch, seat, this.directory, (successors) =>
      createCore({ ...options, successors, restart }, now),
    );
  }

  /** True if a new core has started. It signs nothing before all earlier positions have receipts. */
  private cross({ receiptPosition, position }: CoreStatus, now: Instant): boolean {
    const { epochs, store } = this;
    const { equipment } = this.options;
    const { epoch: ended, seat } = this.tenure;
    if (receiptPosition < position || this.handover) return false;
    const cut = store.rule.cut() as Cut;
    const link = ended === epochs.newest && linkAfter(store, this.receipts, ended, cut);
    if (link && !this.learn(link)) throw new Error(`the link to epoch ${link.epoch} does not hold`);
    const next = epochs.get(ended.epoch + 1);
    if (!next) return false;
    checkCut(store, ended, cut, next);

    const isSeated = (terms: Epoch): boolean => seatIn(terms, equipment).self >= 0;
    if (seat.self >= 0 && !epochs.all.slice(next.epoch).some(isSeated)) {
      this.beginHandover(next);
      this.close(ended, cut, now);
      return false;
    }
    const nextSeat = seatIn(next, equipment);
    const lacks = equipment.lacks(next, nextSeat);
    if (lacks && lacks !== this.lacks)
      this.notices.push({ level: 'warn', message: `cannot enter epoch ${next.epoch}: ${lacks}` });
    this.lacks = lacks;
    const endedAtUs = epochs.linkTo(next.epoch)?.receipt.timestamp ?? Number.POSITIVE_INFINITY;
    if (isDoubtedAfter(store.meta, ended.epoch, endedAtUs))
      this.blocked = `its state comes from members of epoch ${ended.epoch}, which may have been over by then`;
    else if (lacks && next !== epochs.newest && this.mayForgoHistory)
      this.blocked = `it cannot run epoch ${next.epoch}: ${lacks}`;
    else this.blocked = undefined;
    if (lacks || this.blocked || this.snapshots.isStartingAfresh) return false;

    const { parked, dropped } = crossCut(store, epochs, this.tenure, { epoch: next, seat: nextSeat }, cut);
    const bodyIds = new Map(parked.map(({ digest, bodyId }) => [digest, bodyId]));
    this.snapshots.enter({ epoch: next, ...nextSeat }, (digest) => bodyIds.get(digest));
    this.tenure = this.begin(next, now);
    this.close(ended, cut, now);
    this.events.push({ kind: 'entered', epoch: next, dropped });
    this.notices.push({ level: 'info', message: `entered epoch ${next.epoch} after position ${cut.last}` });
    return true;
  }

  private get mayForgoHistory(): boolean {
    return mayForgoHistory(this.options.retention ?? {}, this.store);
  }

  /** True if a new core has started from a snapshot. */
  private advanceSnapshots(status: CoreStatus, effects: Effects, now: Instant): boolean {
    if (this.handover || effects.halt || !this.snapshots.isDue(now.elapsedMs, effects)) return false;
    const { equipment } = this.options;
    const { epochs, snapshots, blocked } = this;
    const { newest } = epochs;
    const seat = seatIn(newest, equipment);
    const hasLeft = equipment.keys.every(({ publicKey }) => isRetiredKey(epochs, publicKey));
    const point = {
      epoch: this.tenure.epoch.epoch,
      height: status.executedHeight,
      position: status.position,
      peerPositions: status.peers.map(({ position }) => position),
      isAwaitingCode: this.lacks !== undefined,
    };
    const lacks = (): string | undefined => equipment.lacks(newest, seat);
    const arrival = snapshots.advance(
      { ...point, isMember: seat.self >= 0, hasLeft, blocked, lacks },
      status,
      now,
      effects,
    );
    if (hasLeft && (snapshots.isCutOff || blocked)) this.beginHandover(newest);
    if (!arrival) return false;
    this.join(arrival, now);
    // They lie below the floor now.
    effects.executed = [];
    return true;
  }

  private join(arrival: Arrival, now: Instant): void {
    const { epoch, snapshot } = arrival;
    const { store, tenure: from } = this;
    const seat = seatIn(epoch, this.options.equipment);
    const dropped = leap(store, this.epochs, from, { epoch, seat }, snapshot);
    this.snapshots.joined({ epoch, ...seat }, arrival, now);
    this.isDormant = false;
    this.blocked = this.lacks = undefined;
    this.tenure = this.begin(epoch, now);
    this.archive = new Archive(store, epoch.id);
    this.events.push({ kind: 'joined', position: snapshot.header.position });
    if (epoch !== from.epoch) this.events.push({ kind: 'entered', epoch, dropped });
  }

  private beginHandover(next: Epoch): void {
    const { store, tenure } = this;
    this.handover = new Handover(store.bodies, belongingsOf(store, tenure.epoch, tenure.seat.self, next));
    this.events.push({ kind: 'leaving' });
    this.notices.push({
      level: 'info',
      message: `this replica has no seat in epoch ${next.epoch}, and will retire`,
    });
  }

  /** From here on the archive speaks for an epoch, and its core is not run again. */
  private close(ended: Epoch, { last }: Cut, now: Instant): void {
    this.archive = new Archive(this.store, ended.id);
    // Peers that have not seen the last decision would otherwise wait for their next heartbeat's answer.
    const farewell = inEpoch(ended.epoch, this.archive.heartbeat(ended, last, now));
    for (const to of this.directory.wanted.keys()) this.messages.push({ to, message: farewell });
  }

  private choosePeers(now: Instant): void {
    const key = this.circle.update(this.tenure, now.wallUs);
    if (!key) return;
    if (!this.handover) this.tenure.meetPeers(this.epochs.newest, now);
    this.events.push({ kind: 'peers', peers: this.directory.wanted, key }, { kind: 'plans' });
  }

  private leave(handover: Handover, now: Instant, wakeAt: (atMs: number) => void): void {
    // A decision shows that a quorum of the new members holds every earlier receipt, and every verdict's evidence.
    if (!this.gossip.hasDecisionAfter(this.tenure.epoch.epoch)) return;
    const message = handover.next(now.elapsedMs);
    if (message) this.gossip.sendToAll(this.directory.peersOf(this.epochs.newest), message);
    if (handover.left > 0) wakeAt(handover.dueAtMs);
    else if (!this.isRetired) this.events.push({ kind: 'retired' });
    this.isRetired = handover.left === 0;
  }

  /** Such a key may be in a thief's hands. It can read the epochs that are over, and hand commands over. */
  private hasLeft(peer: number): boolean {
    return isRetiredKey(this.epochs, this.directory.keyOf(peer) ?? '');
  }

  /** True if it brought something that was needed. */
  private hear(from: number, message: EpochMessage, now: Instant): boolean {
    const { epochs, gossip, tenure } = this;
    switch (message.kind) {
      case 'outlook':
        gossip.hear(from, message.outlook, now.elapsedMs);
        return false;
      case 'link': {
        const isNext = message.epoch === epochs.newest.epoch + 1;
        if (!isNext || exceedsItems(message.json, MAX_LINK_ITEMS)) return false;
        return this.learn(parseMessage(linkSchema, message.json, 'link'));
      }
      case 'plan':
        this.propose(message.request, false, now);
        return false;
      case 'handover':
        // Anyone else could use it to get round the limit on forwarded commands.
        if (this.hasLeft(from) && tenure.epoch === epochs.newest)
          gossip.send(from, { kind: 'settled', digests: takeOver(tenure, from, message.bodies, now) });
        return false;
      case 'settled':
        this.handover?.settled(this.directory.keyOf(from) ?? '', epochs.newest, message.digests);
        return false;
    }
  }
}

const atRest = ({ receiptPosition }: CoreStatus): Effects => ({
  messages: [],
  executed: [],
  notices: [],
  receiptPosition,
  wakeAtMs: Number.POSITIVE_INFINITY,
  halt: undefined,
});
