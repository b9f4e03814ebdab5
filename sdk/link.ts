// The WebSocket to one replica. It reconnects by itself.

import { openSocket } from './platform/transport.js';
import type { Socket } from './platform/types.js';
import type { Hex } from './protocol/bytes.js';
import { FormatError } from './protocol/errors.js';
import {
  CLIENT_SOCKET_PATH,
  decodeReplicaFrame,
  encodeClientFrame,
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

export interface LinkHost {
  readonly clusterId: Hex;
  readonly proposer: Hex;
  /** Whether to find out if the replica takes reservations. */
  readonly reserves: boolean;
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
  private socket: Socket | undefined;
  private retry: ReturnType<typeof setTimeout> | undefined;
  private retryMs = FIRST_RETRY_MS;
  private missedBeats = 0;
  private heartbeats = 0;
  private framesLeft = FREE_FRAMES;
  private refilledAtMs = 0;
  private patience = FIRST_PATIENCE;

  constructor(
    readonly replica: number,
    readonly api: string,
    private readonly host: LinkHost,
  ) {}

  /** Whether it is worth waiting for: it is up, or its first attempt has not ended. */
  get mayAnswer(): boolean {
    return this.isUp || this.problem === undefined;
  }

  open(): void {
    const url = routeUrl(this.api, CLIENT_SOCKET_PATH);
    url.protocol = url.protocol.replace('http', 'ws');
    const hello = encodeClientFrame({ kind: 'hello', version: SOCKET_VERSION, proposer: this.host.proposer });
    this.missedBeats = 0;
    this.heartbeats = 0;
    this.framesLeft = FREE_FRAMES;
    this.refilledAtMs = performance.now();
    this.takesReservations = undefined;
    const opened = (): void => {
      this.socket?.send(hello);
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
    this.close();
    this.isForeign = isForeign;
    this.reachedBefore = this.reached;
    this.problem = problem;
    this.retry = setTimeout(() => this.open(), this.retryMs * (0.5 + Math.random() / 2));
    this.retryMs = Math.min(this.retryMs * 2, LAST_RETRY_MS);
    this.host.dropped(this);
  }

  private receive(bytes: Uint8Array): void {
    if (--this.framesLeft < 0 && !this.refill()) {
      this.retryMs = LAST_RETRY_MS;
      this.drop('it sent far more frames than it was asked for');
      return;
    }
    let frame: ReplicaFrame;
    try {
      frame = decodeReplicaFrame(bytes);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      this.drop(`it sent a malformed frame: ${error.message}`);
      return;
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
    // Not on the welcome, or a replica that greets and hangs up would be redialled at full speed.
    if (frame.kind === 'position') this.retryMs = FIRST_RETRY_MS;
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
    return frame.replica === this.replica ? undefined : `it says that it is replica ${frame.replica}`;
  }
}
