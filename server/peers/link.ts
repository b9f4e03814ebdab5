// One open connection to a peer: it writes frames, and ends when the peer is dead or does not read.
import { NO_BYTES } from '../../sdk/protocol/bytes.js';
import { type Connection, MAX_FRAME_BYTES, packFrames, understoodWith } from './wire.js';

const MAX_UNSENT_BYTES = 4 * MAX_FRAME_BYTES;
const CHECK_MS = 1000;
/** Checks are counted, not seconds, so that a stall of this process is not blamed on the peer. */
const SILENT_CHECKS = 5;

export interface LinkEvents {
  frame(frame: Uint8Array): void;
  /** After each chunk, whatever it held: pings and empty frames take time too. */
  read(bytes: number, spentMs: number): void;
  /** Not called after `close`. */
  dropped(reason: string): void;
}

export class Link {
  private readonly watchdog = setInterval(() => this.check(), CHECK_MS);
  private closed = false;
  private delayedBytes = 0;
  private wroteSinceCheck = false;
  private bytesReadAtCheck = 0;
  private silentChecks = 0;

  constructor(
    private readonly connection: Connection,
    /** Of two links to one peer, both ends keep this one. */
    readonly isPreferred: boolean,
    private readonly delayMs: number,
    private readonly events: LinkEvents,
  ) {
    const { webSocket, socket } = connection;
    let chunkAtMs = 0;
    socket.prependListener('data', () => {
      chunkAtMs = performance.now();
    });
    socket.on('data', ({ length }: Buffer) => events.read(length, performance.now() - chunkAtMs));
    webSocket.on('message', (data: Buffer, isBinary) => {
      if (!isBinary) this.drop('it sent a text frame');
      else if (data.length > 0 && !this.closed) events.frame(data);
    });
    webSocket.on('error', ({ code }: NodeJS.ErrnoException) => this.drop(`the connection failed (${code})`));
    webSocket.on('close', () => this.drop('it closed the connection'));
  }

  get features(): readonly string[] {
    return this.connection.features;
  }

  send(messages: readonly Uint8Array[]): void {
    for (const frame of packFrames(understoodWith(this.connection.features, messages))) {
      if (this.connection.webSocket.bufferedAmount + this.delayedBytes + frame.length > MAX_UNSENT_BYTES) {
        this.drop(`it left ${MAX_UNSENT_BYTES / 2 ** 20} MiB unread`);
      } else if (this.delayMs === 0) this.write(frame);
      else this.writeLater(frame);
    }
  }

  pause(): void {
    this.connection.webSocket.pause();
  }

  resume(): void {
    if (this.connection.webSocket.isPaused) this.connection.webSocket.resume();
  }

  drop(reason: string): void {
    if (this.closed) return;
    this.close();
    this.events.dropped(reason);
  }

  close(): void {
    this.closed = true;
    clearInterval(this.watchdog);
    this.connection.webSocket.terminate();
  }

  private write(frame: Uint8Array): void {
    if (this.closed) return;
    this.wroteSinceCheck = true;
    this.connection.webSocket.send(frame);
  }

  private writeLater(frame: Uint8Array): void {
    this.delayedBytes += frame.length;
    // Timers of one length fire in the order in which they were set.
    setTimeout(() => {
      this.delayedBytes -= frame.length;
      this.write(frame);
    }, this.delayMs).unref();
  }

  /** Bytes count as life, not whole frames, as a large frame may be long on its way. */
  private check(): void {
    const { socket, webSocket } = this.connection;
    const alive = socket.bytesRead !== this.bytesReadAtCheck || webSocket.isPaused;
    this.bytesReadAtCheck = socket.bytesRead;
    this.silentChecks = alive ? 0 : this.silentChecks + 1;
    if (this.silentChecks >= SILENT_CHECKS)
      this.drop(`it was silent for ${(SILENT_CHECKS * CHECK_MS) / 1000} s`);
    else if (!this.wroteSinceCheck) this.write(NO_BYTES);
    this.wroteSinceCheck = false;
  }
}
