// The WebSocket to one replica. It reconnects by itself.

import { openSocket } from './platform/transport.js';
import type { Socket } from './platform/types.js';
import type { Hex } from './protocol/bytes.js';
import { FormatError } from './protocol/errors.js';
import {
  CLIENT_SOCKET_PATH,
  decodeReplicaFrame,
  encodeClientFrame,
  type ReplicaFrame,
  SOCKET_VERSION,
} from './protocol/frames.js';
import { routeUrl } from './protocol/route-url.js';

const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 2000;
/** Heartbeats that may be missed. It doubles after each silence, in case one large frame is slow to arrive. */
const FIRST_PATIENCE = 5;
const LAST_PATIENCE = 80;
/** Several times what a client has in flight, so only a replica that has stopped reading reaches it. */
const MAX_BUFFERED_BYTES = 32 * 2 ** 20;

export interface LinkHost {
  readonly clusterId: Hex;
  readonly proposer: Hex;
  /** The first frame of each connection is a welcome. */
  received(link: Link, frame: ReplicaFrame): void;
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
  private socket: Socket | undefined;
  private retry: ReturnType<typeof setTimeout> | undefined;
  private retryMs = FIRST_RETRY_MS;
  private missedBeats = 0;
  private patience = FIRST_PATIENCE;

  constructor(
    readonly replica: number,
    readonly api: string,
    private readonly host: LinkHost,
  ) {}

  open(): void {
    const url = routeUrl(this.api, CLIENT_SOCKET_PATH);
    url.protocol = url.protocol.replace('http', 'ws');
    const hello = encodeClientFrame({ kind: 'hello', version: SOCKET_VERSION, proposer: this.host.proposer });
    this.missedBeats = 0;
    try {
      this.socket = openSocket(url, {
        opened: () => this.socket?.send(hello),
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
    if (this.socket.bufferedBytes > MAX_BUFFERED_BYTES) this.drop('it has stopped reading');
    else this.socket.send(frame);
  }

  /** Called once for each heartbeat that is due. Counting calls, not time, forgives a pause of this process. */
  beat(): void {
    if (!this.socket || ++this.missedBeats <= this.patience) return;
    this.patience = Math.min(this.patience * 2, LAST_PATIENCE);
    this.drop('it has gone silent');
  }

  close(): void {
    clearTimeout(this.retry);
    this.socket?.destroy();
    this.socket = undefined;
    this.isUp = false;
  }

  private drop(problem: string): void {
    this.close();
    this.problem = problem;
    this.retry = setTimeout(() => this.open(), this.retryMs * (0.5 + Math.random() / 2));
    this.retryMs = Math.min(this.retryMs * 2, LAST_RETRY_MS);
    this.host.dropped(this);
  }

  private receive(bytes: Uint8Array): void {
    let frame: ReplicaFrame;
    try {
      frame = decodeReplicaFrame(bytes);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      this.drop(`it sent a malformed frame: ${error.message}`);
      return;
    }
    const problem = this.problemWith(frame);
    if (problem) {
      this.drop(problem);
      return;
    }
    this.isUp = true;
    this.missedBeats = 0;
    if (frame.kind === 'welcome' || frame.kind === 'position') this.position = frame.position;
    // Not on the welcome, or a replica that greets and hangs up would be redialled at full speed.
    if (frame.kind === 'position') this.retryMs = FIRST_RETRY_MS;
    this.host.received(this, frame);
  }

  private problemWith(frame: ReplicaFrame): string | undefined {
    if (frame.kind !== 'welcome') return this.isUp ? undefined : 'it sent no welcome';
    if (this.isUp) return 'it sent a second welcome';
    if (frame.cluster !== this.host.clusterId) return `it belongs to another cluster, ${frame.cluster}`;
    return frame.replica === this.replica ? undefined : `it says that it is replica ${frame.replica}`;
  }
}
