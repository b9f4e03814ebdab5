// A client's links to all replicas.
import { Link, type LinkHost } from './link.js';
import type { Hex } from './protocol/bytes.js';
import { type Cluster, faultsTolerated } from './protocol/cluster.js';
import { HEARTBEAT_MS, PROBE_ID, type ReplicaFrame } from './protocol/frames.js';

/** Once f+1 replicas have spoken, how long the rest of a quorum is waited for. */
export const GRACE_MS = 250;

/** How many of a proposer's sweeps, 2 s in all, pass before f+1 replicas count in place of a quorum. */
export const QUORUM_PATIENCE_SWEEPS = 40;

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
  received(link: Link, frame: ReplicaFrame): void;
  dropped?(link: Link): void;
  probed?(link: Link): void;
  /** Once for each heartbeat that is due. */
  beat?(): void;
  closed?(): void;
}

export class Replicas implements LinkHost {
  readonly clusterId: Hex;
  readonly faults: number;
  readonly quorum: number;
  readonly links: readonly Link[];
  readonly listeners = new Set<Listener>();
  /** The highest position that this client has had proof of. */
  proven: ProvenPlace | undefined;
  isClosed = false;
  /** Set if the client has closed by itself. */
  failure: Failure | undefined;
  private lastId = 0;
  private heartbeats: ReturnType<typeof setInterval> | undefined;

  constructor(
    readonly cluster: Cluster,
    readonly proposer: Hex,
    /** Whether another client may have the same key. */
    readonly reserves = false,
  ) {
    this.clusterId = cluster.id;
    this.faults = faultsTolerated(cluster.replicas.length);
    this.quorum = cluster.replicas.length - this.faults;
    this.links = cluster.replicas.map(({ api }, replica) => new Link(replica, api, this));
  }

  get provenPosition(): number {
    return this.proven?.position ?? 0;
  }

  /** Notes a proof. One that contradicts the highest known position closes the client. */
  prove(place: ProvenPlace, signatures: readonly { replica: number }[]): void {
    for (const { replica } of signatures) {
      const link = this.links[replica];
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
    this.heartbeats = setInterval(() => {
      for (const link of this.links) link.beat();
      for (const listener of this.listeners) listener.beat?.();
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

  probed(link: Link): void {
    for (const listener of this.listeners) listener.probed?.(link);
  }

  close(failure?: Failure): void {
    if (this.isClosed) return;
    this.failure = failure;
    this.isClosed = true;
    clearInterval(this.heartbeats);
    for (const link of this.links) link.close();
    for (const listener of this.listeners) listener.closed?.();
    this.listeners.clear();
  }
}
