// A client's links to all replicas: the members of the newest epoch that it knows, and the newcomers of approved plans.
import { Link, type LinkHost } from './link.js';
import { Outlook } from './outlook.js';
import type { Hex } from './protocol/bytes.js';
import { faultsTolerated, type Member, type Terms } from './protocol/cluster.js';
import type { Epoch } from './protocol/epochs/epoch.js';
import type { Epochs } from './protocol/epochs/epochs.js';
import { type FrameOf, HEARTBEAT_MS, PROBE_ID, type ReplicaFrame } from './protocol/frames.js';
import { Scout } from './scout.js';

/** Once f+1 replicas have spoken, how long the rest of a quorum is waited for. */
export const GRACE_MS = 250;

/** How many of a proposer's sweeps, 2 s in all, pass before f+1 replicas count in place of a quorum. */
export const QUORUM_PATIENCE_SWEEPS = 40;

/** While too few members are in reach, other addresses are asked for links once in so many heartbeats. */
const SEARCH_BEATS = 3;

/** Why a client can never work again. */
export interface Failure {
  code: 'history-replaced' | 'wrong-cluster';
  message: string;
  remedy: string;
}

export const historyReplaced = (sign: string): Failure => ({
  code: 'history-replaced',
  message: `the replicas no longer hold the history that this client has seen: ${sign}`,
  remedy: "Ask the cluster's operators what was lost. To follow the new history, connect again.",
});

/** A position that f+1 replicas have signed, with the chain's values before it and at it. */
export interface ProvenPlace {
  position: number;
  previous: Hex;
  chain: Hex;
}

export interface Listener {
  /** Newcomers' frames come too. Count only what members say. */
  received(link: Link, frame: ReplicaFrame): void;
  /** Also when the link is ended for good, since its replica has left. */
  dropped?(link: Link): void;
  /** There is a new epoch, or else the plans have changed. */
  changed?(isNewEpoch: boolean): void;
  probed?(link: Link): void;
  /** Once for each heartbeat that is due. */
  beat?(): void;
  closed?(): void;
}

export class Replicas implements LinkHost {
  readonly clusterId: Hex;
  /** The newest epoch that is known. All that follows changes with it, so read it anew each time. */
  cluster: Epoch;
  faults = 0;
  quorum = 0;
  /** To the members, in the order of their list. */
  links: readonly Link[] = [];
  /** Those that get commands: the members, then the newcomers. */
  audience: readonly Link[] = [];
  planned: readonly Terms[] = [];
  readonly scout: Scout;
  readonly listeners = new Set<Listener>();
  /** The highest position that this client has had proof of. */
  proven: ProvenPlace | undefined;
  isClosed = false;
  /** Set if the client has closed by itself. */
  failure: Failure | undefined;
  private readonly outlook: Outlook;
  private lastId = 0;
  private lonelyBeats = 0;
  private heartbeats: ReturnType<typeof setInterval> | undefined;

  constructor(
    readonly epochs: Epochs,
    readonly proposer: Hex,
    /** Whether another client may have the same key. */
    readonly reserves = false,
    /** The URL that the cluster file came from. */
    origin?: string,
  ) {
    this.cluster = epochs.newest;
    this.clusterId = this.cluster.id;
    this.outlook = new Outlook(epochs);
    this.scout = new Scout(epochs, origin, () => this.follow());
    this.follow();
  }

  isMember(link: Link): boolean {
    return this.links.includes(link);
  }

  countMembers(links: Iterable<Link>): number {
    return [...links].filter((link) => this.isMember(link)).length;
  }

  learn(frame: FrameOf<'link' | 'plan'>): boolean {
    const isNews = this.outlook.learn(frame);
    if (isNews) this.follow();
    return isNews;
  }

  get provenPosition(): number {
    return this.proven?.position ?? 0;
  }

  /** Notes a proof. One that contradicts the highest known position closes the client. */
  prove(place: ProvenPlace, signatures: readonly { replica: number }[]): void {
    for (const { replica } of signatures) {
      const link = this.links.find((member) => member.replica === replica);
      if (link) link.reached = Math.max(link.reached, place.position);
    }
    const { proven } = this;
    const differs =
      (place.position === proven?.position && place.chain !== proven.chain) ||
      (place.position - 1 === proven?.position && place.previous !== proven.chain);
    if (differs) this.close(historyReplaced(`position ${this.provenPosition} is not what it was`));
    else if (place.position > this.provenPosition) this.proven = place;
  }

  open(): void {
    this.heartbeats = setInterval(() => this.beat(), HEARTBEAT_MS);
    for (const link of this.audience) link.open();
    this.scout.start();
  }

  /** Names a query or a subscription. Never 0 or the probe's id. */
  newId(): number {
    this.lastId = (this.lastId % (PROBE_ID - 1)) + 1;
    return this.lastId;
  }

  broadcast(frame: Uint8Array, links = this.links): void {
    for (const link of links) link.send(frame);
  }

  /** Of one claim from each replica, the highest that some honest replica has reached: the (f+1)-th largest. */
  vouchedFor(claims: Iterable<number>): number {
    return [...claims].sort((a, b) => b - a)[this.faults] ?? 0;
  }

  /** For error messages: the replicas that are out of reach, and why. */
  problems(): string[] {
    const down = this.links.filter((link) => !link.isUp);
    return down.map((link) => `${link.name} at ${link.api}: ${link.problem ?? 'no answer'}`);
  }

  received(link: Link, frame: ReplicaFrame): void {
    for (const listener of this.listeners) listener.received(link, frame);
  }

  dropped(link: Link): void {
    for (const listener of this.listeners) listener.dropped?.(link);
  }

  probed(link: Link): void {
    for (const listener of this.listeners) listener.probed?.(link);
  }

  close(failure?: Failure): void {
    if (this.isClosed) return;
    this.failure = failure;
    this.isClosed = true;
    clearInterval(this.heartbeats);
    this.scout.stop();
    for (const link of this.audience) link.close();
    for (const listener of this.listeners) listener.closed?.();
    this.listeners.clear();
  }

  private beat(): void {
    if (this.outlook.prune()) this.follow();
    for (const link of this.audience) link.beat();
    this.lonelyBeats = this.links.filter((link) => link.isUp).length > this.faults ? 0 : this.lonelyBeats + 1;
    if (this.lonelyBeats % SEARCH_BEATS === 1) void this.scout.search();
    for (const listener of this.listeners) listener.beat?.();
  }

  /**
   * Brings the links into line with the newest epoch and its plans. A leaver's link ends at once: the new members
   * have the receipts for all that it could still tell.
   */
  private follow(): void {
    if (this.isClosed) return;
    const { epochs, outlook, audience: before } = this;
    const isNewEpoch = this.cluster !== epochs.newest;
    outlook.prune();
    this.cluster = epochs.newest;
    this.planned = outlook.planned;
    const byKey = new Map(before.map((link) => [link.key, link]));
    const linkTo = ({ key }: Member): Link => {
      const addresses = outlook.addressesOf(key);
      const link = byKey.get(key) ?? new Link(key, addresses, this);
      byKey.set(key, link);
      return Object.assign(link, { addresses, replica: epochs.numberOf(key) });
    };
    this.links = this.cluster.replicas.map(linkTo);
    this.audience = [
      ...new Set([...this.links, ...this.planned.flatMap(({ replicas }) => replicas.map(linkTo))]),
    ];
    this.faults = faultsTolerated(this.links.length);
    this.quorum = this.links.length - this.faults;
    const gone = before.filter((link) => !this.audience.includes(link));
    for (const link of gone) link.close();
    for (const link of gone) this.dropped(link);
    for (const listener of this.listeners) listener.changed?.(isNewEpoch);
    if (this.heartbeats && !this.isClosed)
      for (const link of this.audience) if (!before.includes(link)) link.open();
  }
}
