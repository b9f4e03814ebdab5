// What peers say that they hold and have pruned. Only the signatures in it prove anything.
import { toHex } from '../../sdk/protocol/bytes.js';
import { type Cluster, faultsTolerated, quorumSize } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { verifySignature } from '../crypto/ed25519.js';
import { comparePoints, type Point } from '../storage/floor.js';
import { type SnapshotName, snapshotStatement } from './format.js';
import type { Offer, SignedName } from './messages.js';
import type { Surroundings } from './ports.js';

/** A snapshot that is on offer, with the signatures that hold. */
export interface Vouched extends SignedName {
  epoch: number;
}

const newestIn = ({ epoch, snapshots }: Offer): Point => ({ epoch, height: snapshots.at(-1)?.height ?? 0 });

export class Offers {
  /** Rises with every offer that is heard or forgotten. */
  version = 0;
  private readonly byPeer = new Map<number, { offer: Offer; statements: string[] }>();
  /** By statement. */
  private readonly vouched = new Map<string, Vouched>();

  constructor(private readonly parts: Pick<Surroundings, 'epochs' | 'peers'>) {}

  hear(from: number, offer: Offer): void {
    const epoch = this.parts.epochs.get(offer.epoch);
    const statements: string[] = [];
    for (const name of offer.snapshots) if (!epoch || !this.verify(epoch, name, statements)) break;
    this.byPeer.set(from, { offer, statements });
    this.tidy();
  }

  forget(peer: number): void {
    if (this.byPeer.delete(peer)) this.tidy();
  }

  /** Newest first. */
  in({ epoch }: Epoch): Vouched[] {
    return [...this.vouched.values()]
      .filter((one) => one.epoch === epoch)
      .sort((a, b) => b.height - a.height);
  }

  sourcesOf({ manifest }: SnapshotName): number[] {
    const holds = ({ snapshots }: Offer): boolean => snapshots.some((name) => name.manifest === manifest);
    return [...this.byPeer].filter(([, { offer }]) => holds(offer)).map(([peer]) => peer);
  }

  /** Of the members of the newest epoch. */
  ofMembers(): Offer[] {
    const { epochs, peers } = this.parts;
    return peers.peersOf(epochs.newest).flatMap((peer) => this.byPeer.get(peer)?.offer ?? []);
  }

  /** Whether so many members say it that an honest one does. */
  isSaid(holds: (offer: Offer) => boolean): boolean {
    return this.ofMembers().filter(holds).length > faultsTolerated(this.parts.epochs.newest.replicas.length);
  }

  /** Whether so many of these members have executed up to a point that f+1 honest ones have. */
  haveReached(terms: Pick<Cluster, 'replicas'>, point: Point): boolean {
    const { peers } = this.parts;
    const hasReached = (peer: number): boolean => {
      const offer = this.byPeer.get(peer)?.offer;
      const isSelf = !peers.wanted.has(peer);
      return isSelf || (offer !== undefined && comparePoints(newestIn(offer), point) >= 0);
    };
    return peers.peersOf(terms).filter(hasReached).length > 2 * faultsTolerated(terms.replicas.length);
  }

  /** False at the first bad signature, so a forged offer costs one check. */
  private verify(epoch: Epoch, { signatures, ...name }: SignedName, statements: string[]): boolean {
    const statement = snapshotStatement(epoch.epochId, name);
    const id = toHex(statement);
    const known = this.vouched.get(id) ?? { ...name, epoch: epoch.epoch, signatures: [] };
    this.vouched.set(id, known);
    statements.push(id);
    for (const { place, signature } of signatures) {
      if (known.signatures.length >= quorumSize(epoch.replicas.length)) break;
      if (known.signatures.some((held) => held.place === place)) continue;
      const key = epoch.replicas[place]?.key;
      if (key === undefined || !verifySignature(key, statement, signature)) return false;
      known.signatures.push({ place, signature: new Uint8Array(signature) });
    }
    return true;
  }

  private tidy(): void {
    this.version++;
    const offered = new Set([...this.byPeer.values()].flatMap(({ statements }) => statements));
    for (const id of this.vouched.keys()) if (!offered.has(id)) this.vouched.delete(id);
  }
}
