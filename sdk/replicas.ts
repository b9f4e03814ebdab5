// A client's links to all replicas.
import { Link, type LinkHost } from './link.js';
import type { Hex } from './protocol/bytes.js';
import { type Cluster, faultsTolerated } from './protocol/cluster.js';
import { HEARTBEAT_MS, PROBE_ID, type ReplicaFrame } from './protocol/frames.js';

/** Once f+1 replicas have spoken, how long the rest of a quorum is waited for. */
export const GRACE_MS = 250;

export interface Listener {
  received(link: Link, frame: ReplicaFrame): void;
  dropped?(link: Link): void;
  closed?(): void;
}

export class Replicas implements LinkHost {
  readonly clusterId: Hex;
  readonly faults: number;
  readonly quorum: number;
  readonly links: readonly Link[];
  readonly listeners = new Set<Listener>();
  /** The highest position that this client has had proof of. */
  provenPosition = 0;
  isClosed = false;
  private lastId = 0;
  private heartbeats: ReturnType<typeof setInterval> | undefined;

  constructor(
    readonly cluster: Cluster,
    readonly proposer: Hex,
  ) {
    this.clusterId = cluster.id;
    this.faults = faultsTolerated(cluster.replicas.length);
    this.quorum = cluster.replicas.length - this.faults;
    this.links = cluster.replicas.map(({ api }, replica) => new Link(replica, api, this));
  }

  open(): void {
    this.heartbeats = setInterval(() => {
      for (const link of this.links) link.beat();
    }, HEARTBEAT_MS);
    for (const link of this.links) link.open();
  }

  /** Names a query or a subscription. Never 0 or the probe's id. */
  newId(): number {
    this.lastId = (this.lastId % (PROBE_ID - 1)) + 1;
    return this.lastId;
  }

  broadcast(frame: Uint8Array): void {
    for (const link of this.links) link.send(frame);
  }

  /** Of one claim from each replica, the highest that some honest replica has reached: the (f+1)-th largest. */
  vouchedFor(claims: Iterable<number>): number {
    return [...claims].sort((a, b) => b - a)[this.faults] ?? 0;
  }

  /** For error messages: the replicas that are out of reach, and why. */
  problems(): string[] {
    const down = this.links.filter((link) => !link.isUp);
    return down.map((link) => `replica ${link.replica} at ${link.api}: ${link.problem ?? 'no answer'}`);
  }

  received(link: Link, frame: ReplicaFrame): void {
    for (const listener of this.listeners) listener.received(link, frame);
  }

  dropped(link: Link): void {
    for (const listener of this.listeners) listener.dropped?.(link);
  }

  close(): void {
    this.isClosed = true;
    clearInterval(this.heartbeats);
    for (const link of this.links) link.close();
    for (const listener of this.listeners) listener.closed?.();
    this.listeners.clear();
  }
}
