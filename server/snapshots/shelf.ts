// This replica's own snapshots: when the next is due, who has signed them, and which are kept.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated, quorumSize } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { unlessDamaged } from '../context/damage.js';
import { STATE_REMEDY } from '../context/remedies.js';
import type { SigningKey } from '../crypto/ed25519.js';
import type { BatchEnd } from '../execution/ports.js';
import { comparePoints, type Point } from '../storage/floor.js';
import {
  decisionRow,
  encodeManifest,
  firstHeader,
  type Header,
  MAX_CHUNKS,
  parkedRow,
  type Row,
  snapshotStatement,
} from './format.js';
import type { Offer } from './messages.js';
import type { Offers, Vouched } from './offers.js';
import type { Surroundings } from './ports.js';
import { Scan } from './scan.js';
import { encodeBodyIds, Snapshot } from './snapshot.js';

const DAY_US = 86_400e6;
/** A joiner that is busy with the older one has a whole step to finish in. */
const KEPT = 2;
const MAX_DOUBLINGS = 8;
const WEIGHED_BYTES_A_ROW = 1024;

/** Who this replica is in the epoch that it executes. */
export interface Membership {
  epoch: Epoch;
  /** Negative for a learner, which signs nothing. */
  self: number;
  key: SigningKey;
}

export class Shelf {
  /** Oldest first. */
  held: Snapshot[];
  scan: Scan | undefined;
  /** Rises whenever what it would offer changes, or there are rows to delete. */
  version = 0;
  halt: PhalanxError | undefined;
  /** Of what an older version executed in this epoch. No snapshot is due until it is known. */
  private oldWeight: number | undefined;
  /** The snapshots in a row that found no quorum. Replicas that take theirs at different points meet at a larger step. */
  private misses = 0;
  private warnedOf: Snapshot | undefined;

  constructor(
    private readonly parts: Surroundings,
    private readonly offers: Offers,
    private membership: Membership,
  ) {
    const { snapshots, applicationState } = parts.store;
    applicationState.frozen = undefined;
    this.held = Snapshot.whole(snapshots);
    const scanning = snapshots.all().find(({ stage }) => stage === 'scanning');
    this.scan = scanning && new Scan(parts, scanning);
    this.weigh(parts.chunkBytes);
  }

  /** Pruning may go up to here. */
  get limit(): Header | undefined {
    return this.held.filter(({ stage }) => stage === 'kept').at(-KEPT)?.header;
  }

  /** About what the state and its snapshots take on disk. */
  get bytes(): number {
    return this.held.reduce((bytes, { name }) => bytes + name.size, this.lastSize + (this.scan?.size ?? 0));
  }

  get offer(): Offer {
    const { epoch } = this.membership.epoch;
    const snapshots = this.held.filter(({ header }) => header.epoch === epoch);
    return { epoch, floor: this.parts.store.floor, snapshots: snapshots.map(({ signedName }) => signedName) };
  }

  /** Each epoch starts with a snapshot, so that no retired key has to vouch for state. */
  enter(membership: Membership, bodyIdOf: BatchEnd['bodyIdOf']): void {
    this.start(membership);
    const { epoch, replicas } = membership.epoch;
    this.begin(firstHeader(this.parts.store.commitments.tip(), epoch, replicas.length), bodyIdOf);
  }

  /** Call once a peer's snapshot is installed. */
  adopt(membership: Membership, snapshot: Snapshot): void {
    this.start(membership);
    this.dropBelowFloor();
    // All that this replica has now rests on it, whether or not a quorum signs.
    snapshot.setStage('kept');
    this.put(snapshot);
  }

  afterBatch({ height, cursors, weight, tip, earlier, bodyIdOf }: BatchEnd): void {
    const { oldWeight } = this;
    if (oldWeight === undefined || this.scan) return;
    const least = Math.max(this.parts.tuning.snapshotStepBytes, this.lastSize);
    const step = 2 ** (Math.ceil(Math.log2(least)) + this.misses);
    const passes = (unit: number, before: number, after: number): boolean =>
      Math.floor(after / unit) > Math.floor(before / unit);
    const isNewDay = earlier.position > 0 && passes(DAY_US, earlier.timestamp, tip.timestamp);
    if (!isNewDay && !passes(step, oldWeight + earlier.weight, oldWeight + weight)) return;
    const { position, chain, timestamp } = tip;
    const { epoch } = this.membership.epoch;
    this.begin({ epoch, height, position, chain, timestamp, weight: oldWeight + weight, cursors }, bodyIdOf);
  }

  /** Works through about so many bytes. False if there was nothing to do. */
  advance(bytes: number, receiptPosition: number): boolean {
    const { scan } = this;
    if (this.oldWeight === undefined) return this.weigh(bytes);
    // A restart after a disaster may take back whatever has no receipt.
    if (!scan || scan.header.position > receiptPosition) return false;
    const manifest = scan.advance(bytes);
    if (!manifest) return true;
    const { snapshots } = this.parts.store;
    if (manifest.chunks.length > MAX_CHUNKS) {
      this.parts.notify('warn', 'the state is too large for a snapshot, so nothing more can be pruned');
      this.abandonScan();
      return true;
    }
    this.scan = undefined;
    snapshots.update(scan.id, { stage: 'whole', resume: null, manifest: encodeManifest(manifest) });
    this.put(new Snapshot(snapshots, snapshots.get(scan.id)));
    return true;
  }

  /** Holds its snapshots against the peers'. */
  compare(): void {
    const { epoch } = this.membership;
    const theirs = this.offers.in(epoch);
    for (const own of this.held.filter(({ header }) => header.epoch === epoch.epoch)) {
      for (const other of theirs.filter(({ height }) => height === own.name.height)) {
        const { manifest, position, size } = own.name;
        if (other.manifest !== manifest) this.differs(own, other);
        else if (other.position === position && other.size === size && own.addSignatures(other.signatures))
          this.version++;
      }
      if (own.stage !== 'whole' || own.signatures.length < quorumSize(epoch.replicas.length)) continue;
      own.setStage('kept');
      this.misses = 0;
      this.drop(({ stage, id }) => stage === 'whole' && id < own.id);
    }
    const { limit } = this;
    if (limit) this.drop(({ header }) => comparePoints(header, limit) < 0);
  }

  find(manifest: Hex): Snapshot | undefined {
    return this.held.find(({ name }) => name.manifest === manifest);
  }

  /** A snapshot is of no use without the history that follows it. */
  dropBelowFloor(): void {
    const isBelow = ({ header }: { header: Point }): boolean =>
      comparePoints(header, this.parts.store.floor) < 0;
    if (this.scan && isBelow(this.scan)) this.abandonScan();
    this.drop(isBelow);
  }

  private get lastSize(): number {
    return this.held.at(-1)?.name.size ?? 0;
  }

  private start(membership: Membership): void {
    this.membership = membership;
    this.oldWeight = this.misses = 0;
    this.abandonScan();
    this.drop(({ stage }) => stage === 'whole');
  }

  private weigh(bytes: number): true {
    const { epoch, after, replicas } = this.membership.epoch;
    const rows = Math.ceil(bytes / WEIGHED_BYTES_A_ROW);
    this.oldWeight = this.parts.store.tally.weigh({ epoch, after, replicas: replicas.length }, rows);
    return true;
  }

  private begin(header: Header, bodyIdOf: BatchEnd['bodyIdOf']): void {
    const { store } = this.parts;
    // A replica that is catching up would find nobody to sign with.
    const isPast = ({ epoch, snapshots: [oldest] }: Offer): boolean =>
      comparePoints({ epoch, height: oldest?.height ?? 0 }, header) > 0;
    const decisions = this.offers.isSaid(isPast)
      ? undefined
      : unlessDamaged(() => this.recall(header.height));
    if (!decisions) return;
    if (this.held.at(-1)?.stage === 'whole') this.misses = Math.min(MAX_DOUBLINGS, this.misses + 1);
    // Until a quorum signs a later one, only the epoch's first is sure to be one that f+1 honest members share.
    this.drop(({ stage, header }) => stage === 'whole' && header.height > 0);
    // It then takes the room of the oldest, which no joiner would accept.
    const { limit } = this;
    if (this.held.at(-1)?.stage === 'whole') this.drop(({ header }) => header === limit);
    const parked = store.rule.parked();
    this.scan = Scan.begin(this.parts, header, decisions, parked.map(parkedRow));
    store.snapshots.update(this.scan.id, {
      bodies: encodeBodyIds(parked.map(({ digest }) => bodyIdOf(digest) ?? 0)),
    });
  }

  /** Undefined if one of them is damaged. */
  private recall(height: number): Row[] | undefined {
    const { store, portability } = this.parts;
    const replicas = this.membership.epoch.replicas.length;
    const count = Math.min(height, portability.recalled(replicas));
    const decisions = store.consensus.decisions(height - count + 1, count, Number.POSITIVE_INFINITY);
    if (decisions.length < count) return undefined;
    return decisions.map((decision) => decisionRow(portability.bare(decision, replicas)));
  }

  private put(snapshot: Snapshot): void {
    const { epoch, self, key } = this.membership;
    if (self >= 0)
      snapshot.addSignatures([
        { place: self, signature: key.sign(snapshotStatement(epoch.epochId, snapshot.name)) },
      ]);
    this.held.push(snapshot);
    this.version++;
    this.compare();
  }

  private drop(isUseless: (snapshot: Snapshot) => boolean): void {
    const useless = this.held.filter(isUseless);
    if (useless.length === 0) return;
    for (const snapshot of useless) snapshot.setStage('dropped');
    this.held = this.held.filter(({ stage }) => stage !== 'dropped');
    this.version++;
  }

  private abandonScan(): void {
    this.scan?.abandon();
    this.scan = undefined;
    this.version++;
  }

  /** The terms of epoch 0 may name no code, and state that no result shows was never promised to be alike there. */
  private differs(own: Snapshot, { signatures }: Vouched): void {
    const { epoch, numbers, replicas } = this.membership.epoch;
    if (signatures.length <= faultsTolerated(replicas.length) || this.warnedOf === own) return;
    this.warnedOf = own;
    const signers = signatures.map(({ place }) => numbers[place] as number).sort((a, b) => a - b);
    const message = `this replica's state at position ${own.name.position} differs from that of replicas ${signers.join(', ')}`;
    if (epoch === 0) this.parts.notify('warn', `${message}. ${STATE_REMEDY}`);
    else this.halt ??= new PhalanxError('state-differs', message, { remedy: STATE_REMEDY });
  }
}
