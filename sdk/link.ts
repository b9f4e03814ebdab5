// The WebSocket to one replica. It reconnects by itself.

import { openSocket } from './platform/transport.js';
import type { Socket } from './platform/types.js';
import type { Hex } from './protocol/bytes.js';
import type { Epoch } from './protocol/epochs/epoch.js';
import { FormatError, VerificationError } from './protocol/errors.js';
import {
  CLIENT_SOCKET_PATH,
  decodeReplicaFrame,
  encodeClientFrame,
  type FrameOf,
  PROBE_ID,
  type ReplicaFrame,
  SOCKET_VERSION,
} from './protocol/frames.js';
import { routeUrl } from './protocol/route-url.js';

/** A replica may send so many frames a second, and more for what it is sent. Each takes the program's time. */
const FREE_FRAMES = 2000;
const BYTES_AN_ANSWER = 50;
const MAX_FRAMES_LEFT = 100_000;
const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 2000;
/**
 * Heartbeats that may be missed. It doubles after a silence, in case one large frame is slow to arrive, and falls
 * back once a connection works. No large frame comes before the welcome, so dialling has a low limit of its own.
 */
const FIRST_PATIENCE = 5;
const LAST_PATIENCE = 80;
const DIAL_PATIENCE = 10;
/** A connection that has brought this many heartbeats is not stuck behind what was asked for at its start. */
const HEALTHY_HEARTBEATS = 2;
/** Several times what a client has in flight, so only a replica that has stopped reading reaches it. */
const MAX_BUFFERED_BYTES = 32 * 2 ** 20;

/** How a replica of version 0.1.0 turns down a newer hello. */
const OLD_REPLICA = /speaks version 1,/;

export interface LinkHost {
  /** The newest epoch that is known. */
  readonly cluster: Epoch;
  readonly clusterId: Hex;
  readonly proposer: Hex;
  /** Whether to find out if the replica takes reservations. */
  readonly reserves: boolean;
  /** It may come before the welcome. Throws a FormatError or a VerificationError if it does not hold. True if it was news. */
  learn(frame: FrameOf<'link' | 'plan'>): boolean;
  /** The first frame of each connection is a welcome. */
  received(link: Link, frame: ReplicaFrame): void;
  /** `takesReservations` has become known, on a link that is up. */
  probed(link: Link): void;
  dropped(link: Link): void;
}

/** A replica's words end up in error messages, and those in terminals and logs. */
export const quoteReplica = (text: string): string =>
  text.slice(0, 200).replace(/[\p{C}\u2028\u2029]/gu, ' ');

export class Link {
  isUp = false;
  /** Why the last connection ended. */
  problem: string | undefined;
  /** The last position that the replica claims to have a receipt for. */
  position = 0;
  /** The furthest that the replica has ever claimed, or signed, to be. */
  reached = 0;
  /** What `reached` was when the last connection ended. */
  reachedBefore = 0;
  /** Whether another cluster answered the last attempt. */
  isForeign = false;
  /** Undefined until the replica has answered the probe on this connection. */
  takesReservations: boolean | undefined;
  /** Its key's number for life. A newcomer has none before its first epoch. */
  replica: number | undefined;
  /** The last epoch that it has said that it entered. */
  entered = 0;
  /** Where it is dialled now. */
  api: string;
  private version = SOCKET_VERSION;
  /** The addresses that have failed since the last pause. */
  private tried: string[] = [];
  private socket: Socket | undefined;
  private retry: ReturnType<typeof setTimeout> | undefined;
  private retryMs = FIRST_RETRY_MS;
  private missedBeats = 0;
  private heartbeats = 0;
  private framesLeft = FREE_FRAMES;
  private refilledAtMs = 0;
  private welcomedAtMs = 0;
  private patience = FIRST_PATIENCE;

  constructor(
    readonly key: Hex,
    /** Where it may be, the likeliest first. */
    public addresses: readonly string[],
    private readonly host: LinkHost,
  ) {
    this.api = addresses[0] as string;
  }

  get name(): string {
    return this.replica === undefined ? `newcomer ${this.key.slice(0, 8)}` : `replica ${this.replica}`;
  }

  /** Whether it is worth waiting for: it is up, or its first attempt has not ended. */
  get mayAnswer(): boolean {
    return this.isUp || this.problem === undefined;
  }

  open(): void {
    const url = routeUrl(this.api, CLIENT_SOCKET_PATH);
    url.protocol = url.protocol.replace('http', 'ws');
    const hello = encodeClientFrame({ kind: 'hello', version: this.version, proposer: this.host.proposer });
    this.missedBeats = 0;
    this.heartbeats = 0;
    this.framesLeft = FREE_FRAMES;
    this.refilledAtMs = performance.now();
    this.takesReservations = undefined;
    const opened = (): void => {
      const { epoch, epochId } = this.host.cluster;
      this.socket?.send(hello);
      if (this.version > 1) this.socket?.send(encodeClientFrame({ kind: 'since', epoch, epochId }));
      if (this.host.reserves) this.socket?.send(encodeClientFrame({ kind: 'ask-position', id: PROBE_ID }));
    };
    try {
      this.socket = openSocket(url, {
        opened,
        received: (bytes) => this.receive(bytes),
        closed: (reason) => this.drop(quoteReplica(reason)),
      });
    } catch (error) {
      // Such as a page served over HTTPS that may not open a plain socket.
      this.drop(String(error));
    }
  }

  /** A frame may be lost. Whoever needs it to arrive sends it again after the next welcome. */
  send(frame: Uint8Array): void {
    if (!this.isUp || !this.socket) return;
    this.framesLeft = Math.min(this.framesLeft + 2 + frame.length / BYTES_AN_ANSWER, MAX_FRAMES_LEFT);
    if (this.socket.bufferedBytes > MAX_BUFFERED_BYTES) this.drop('it has stopped reading');
    else this.socket.send(frame);
  }

  /** Called once for each heartbeat that is due. Counting calls, not time, forgives a pause of this process. */
  beat(): void {
    const patience = this.isUp ? this.patience : Math.min(this.patience, DIAL_PATIENCE);
    if (!this.socket || ++this.missedBeats <= patience) return;
    this.patience = Math.max(
      this.patience,
      Math.min(patience * 2, this.isUp ? LAST_PATIENCE : DIAL_PATIENCE),
    );
    this.drop('it has gone silent');
  }

  close(): void {
    clearTimeout(this.retry);
    this.socket?.destroy();
    this.socket = undefined;
    this.isUp = false;
  }

  private drop(problem: string, isForeign = false): void {
    const { isUp: wasUp } = this;
    this.close();
    if (!wasUp && this.dialsAnotherWay(problem)) return;
    // It may come back upgraded.
    this.version = SOCKET_VERSION;
    this.tried = [];
    if (!wasUp || !this.addresses.includes(this.api)) this.api = this.addresses[0] as string;
    this.isForeign = isForeign;
    this.reachedBefore = this.reached;
    this.problem = problem;
    this.retry = setTimeout(() => this.open(), this.retryMs * (0.5 + Math.random() / 2));
    this.retryMs = Math.min(this.retryMs * 2, LAST_RETRY_MS);
    this.host.dropped(this);
  }

  /** An attempt has failed only once version 1, if that is asked for, and every address have been tried. */
  private dialsAnotherWay(problem: string): boolean {
    if (this.version > 1 && OLD_REPLICA.test(problem)) this.version = 1;
    else {
      this.tried.push(this.api);
      const other = this.addresses.find((api) => !this.tried.includes(api));
      if (other === undefined) return false;
      this.api = other;
      this.version = SOCKET_VERSION;
    }
    this.open();
    return true;
  }

  private learn(frame: FrameOf<'link' | 'plan'>): void {
    try {
      if (this.host.learn(frame)) this.missedBeats = 0;
    } catch (error) {
      if (!(error instanceof FormatError || error instanceof VerificationError)) throw error;
      this.drop(`it sent a ${frame.kind} that does not hold: ${quoteReplica(error.message)}`);
    }
  }

  private receive(bytes: Uint8Array): void {
    if (--this.framesLeft < 0 && !this.refill()) {
      this.retryMs = LAST_RETRY_MS;
      this.drop('it sent far more frames than it was asked for');
      return;
    }
    let frame: ReplicaFrame;
    try {
      frame = decodeReplicaFrame(bytes, this.version);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      this.drop(`it sent a malformed frame: ${error.message}`);
      return;
    }
    if (frame.kind === 'link' || frame.kind === 'plan') {
      this.learn(frame);
      return;
    }
    if (frame.kind === 'entered') {
      // Each makes the client send commands again, so it counts once for each epoch.
      if (frame.epoch <= this.entered || frame.epoch > this.host.cluster.epoch) return;
      this.entered = frame.epoch;
    }
    if (this.answersProbe(frame)) {
      this.takesReservations = frame.kind === 'holders';
      if (this.isUp) this.host.probed(this);
      return;
    }
    const problem = this.problemWith(frame);
    if (problem) {
      this.drop(problem, frame.kind === 'welcome' && frame.cluster !== this.host.clusterId);
      return;
    }
    this.isUp = true;
    this.isForeign = false;
    this.note(frame);
    this.host.received(this, frame);
    if (frame.kind === 'welcome' && this.takesReservations !== undefined) this.host.probed(this);
  }

  /** By the clock, as a tab in the background has few beats. */
  private refill(): boolean {
    const nowMs = performance.now();
    this.framesLeft += Math.min(((nowMs - this.refilledAtMs) * FREE_FRAMES) / 1000, MAX_FRAMES_LEFT);
    this.refilledAtMs = nowMs;
    return this.framesLeft >= 0;
  }

  /** The answer may come before the welcome, which waits for the replica's disk. */
  private answersProbe(frame: ReplicaFrame): boolean {
    if (!this.host.reserves || this.takesReservations !== undefined) return false;
    return frame.kind === 'holders' || (frame.kind === 'position' && frame.id === PROBE_ID);
  }

  private note(frame: ReplicaFrame): void {
    if (frame.kind === 'welcome' || frame.kind === 'position') this.position = frame.position;
    const executed = frame.kind === 'replies' ? frame.checkpoint.first + frame.checkpoint.count - 1 : 0;
    this.reached = Math.max(this.reached, this.position, executed);
    if (frame.kind === 'welcome') this.welcomedAtMs = performance.now();
    // Each welcome makes the client send all its commands again, so only time resets the back-off: frames cost a liar nothing.
    else if (this.retryMs > FIRST_RETRY_MS && performance.now() > this.welcomedAtMs + LAST_RETRY_MS)
      this.retryMs = FIRST_RETRY_MS;
    const isHeartbeat = frame.kind === 'position' && frame.id === 0;
    const works = isHeartbeat
      ? ++this.heartbeats >= HEALTHY_HEARTBEATS
      : frame.kind === 'replies' || frame.kind === 'page';
    // A frame that was slow to arrive may be followed by another like it.
    if (works) this.patience = Math.min(Math.max(FIRST_PATIENCE, 2 * this.missedBeats), LAST_PATIENCE);
    this.missedBeats = 0;
  }

  private problemWith(frame: ReplicaFrame): string | undefined {
    if (frame.kind !== 'welcome') return this.isUp ? undefined : 'it sent no welcome';
    if (this.isUp) return 'it sent a second welcome';
    if (frame.cluster !== this.host.clusterId) return `it belongs to another cluster, ${frame.cluster}`;
    // A newcomer is known by its key, and either end may be the first to learn its number.
    const isOther =
      frame.replica !== undefined && this.replica !== undefined && frame.replica !== this.replica;
    return isOther ? `it says that it is replica ${frame.replica}` : undefined;
  }
}
