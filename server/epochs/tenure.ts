// A replica's time in one epoch. The core knows its peers by their places, and the process by the directory's numbers.
import { type Epoch, placeOf } from '../../sdk/protocol/epochs/epoch.js';
import { FIRST_GUEST, type Instant } from '../context/context.js';
import type { Core, CoreStatus, Effects, Outgoing } from '../replica/core.js';
import { encodeReplicaMessage, onChannel } from '../replica/messages.js';
import type { Directory } from './directory.js';
import type { Seat } from './equipment.js';
import { inEpoch } from './messages.js';

/** Learners fetch what they are told of, so this sets both their lag and what they cost a member. */
const LEARNER_NEWS_MS = 25;
const HEARTBEAT_MS = 1000;

export class Tenure {
  readonly core: Core;
  private readonly successors: number[] = [];
  private readonly peersByPlace: number[];
  /** The peers that have been heard in this epoch. Others may still be in the last, and drop what they are sent. */
  private readonly arrived = new Set<number>();
  private told = { height: -1, atMs: Number.NEGATIVE_INFINITY };

  constructor(
    readonly epoch: Epoch,
    readonly seat: Seat,
    private readonly directory: Directory,
    createCore: (successors: readonly number[]) => Core,
  ) {
    this.peersByPlace = directory.peersOf(epoch);
    this.core = createCore(this.successors);
  }

  /** Call when the directory's peers have changed. `newest` is the last epoch known. */
  meetPeers(newest: Epoch, now: Instant): void {
    const { directory, successors } = this;
    const later = newest.replicas
      .filter(({ key }) => placeOf(this.epoch, key) < 0)
      .map(({ key }) => directory.peerOf(key));
    const wanted = later.filter((peer) => directory.wanted.has(peer));
    successors.splice(0, successors.length, ...wanted.map((peer) => this.placeOf(peer)));
    for (const peer of [...this.peersByPlace, ...wanted])
      if (directory.isDown(peer)) this.linkChanged(peer, false, now);
  }

  hasMember(peer: number): boolean {
    return this.peersByPlace.includes(peer);
  }

  linkChanged(peer: number, up: boolean, now: Instant): void {
    const place = this.placeOf(peer);
    if (place !== this.seat.self) this.core.linkChanged(place, up, now);
  }

  receive(peer: number, message: Uint8Array, now: Instant): boolean {
    if (this.epoch.epoch > 0 && !this.arrived.has(peer)) {
      this.arrived.add(peer);
      this.linkChanged(peer, true, now);
    }
    const place = this.placeOf(peer);
    return place !== this.seat.self && this.core.receive(place, message, now);
  }

  advance(now: Instant): Effects {
    const effects = this.core.advance(now);
    // A broadcast is one array for all its peers, and stays so.
    let [inner, outer]: (Uint8Array | undefined)[] = [];
    effects.messages = effects.messages.map(({ to, message }) => {
      if (message !== inner) [inner, outer] = [message, inEpoch(this.epoch.epoch, message)];
      return { to: this.peersByPlace[to] ?? to - FIRST_GUEST, message: outer as Uint8Array };
    });
    return effects;
  }

  /** Tells learners how far this member is. Returns when to call again. */
  tell(learners: readonly number[], status: CoreStatus, now: Instant, messages: Outgoing[]): number {
    const { position, decidedHeight, logs } = status;
    const dueAtMs = this.told.atMs + (decidedHeight === this.told.height ? HEARTBEAT_MS : LEARNER_NEWS_MS);
    if (now.elapsedMs < dueAtMs) return dueAtMs;
    this.told = { height: decidedHeight, atMs: now.elapsedMs };
    const heartbeat = { position, decidedHeight, wallUs: now.wallUs, logs };
    const message = inEpoch(
      this.epoch.epoch,
      onChannel('replica', encodeReplicaMessage({ kind: 'heartbeat', heartbeat })),
    );
    for (const to of learners) messages.push({ to, message });
    return now.elapsedMs + HEARTBEAT_MS;
  }

  private placeOf(peer: number): number {
    const place = this.peersByPlace.indexOf(peer);
    return place >= 0 ? place : FIRST_GUEST + peer;
  }
}
