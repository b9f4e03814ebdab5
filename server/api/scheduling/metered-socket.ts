// Node hands a socket's bytes to their parser as fast as they come, up to 2 MB at a time, which can be 50,000
// pipelined requests. Here they are handed over in small pieces, in jobs that are charged to the connection.

import type { Socket } from 'node:net';
import { Quota } from '../http/quota.js';
import type { Client, FairQueue } from './fair-queue.js';

/** A few dozen of the smallest HTTP requests. */
const HTTP_PIECE_BYTES = 2048;
/** Frames are cheaper, and their handlers only queue what is dear. */
const WEBSOCKET_PIECE_BYTES = 16_384;
const JOB_MS = 0.5;
/** What Node reads from a socket in one round of the event loop, unless its buffer is wider. */
const CHUNK_BYTES = 65_536;
/** A busy client's commands must be read before peers' logs name them, or their bodies are fetched as well. */
const WIDE_BUFFER_BYTES = 1024 * 1024;

export const wideBuffers = (): Quota =>
  new Quota({ limit: 32, share: 0.5, code: 'too-many-requests', unit: 'wide buffers' });

export class MeteredSocket {
  private pieceBytes = HTTP_PIECE_BYTES;
  private isPaused = false;
  private isQueued = false;
  private wide: Quota | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly queue: FairQueue,
    private client: Client,
  ) {
    // With a listener for "readable" a stream emits "data" only on `read`, and takes no note of a pause.
    socket.on('readable', () => this.readSoon());
    socket.pause = () => {
      this.isPaused = true;
      return socket;
    };
    socket.resume = () => {
      this.isPaused = false;
      this.readSoon();
      return socket;
    };
  }

  /** From here on its address is the one that a trusted proxy has named. */
  upgraded(client: Client, wide: Quota): void {
    this.wide = wide;
    this.client = client;
    this.pieceBytes = WEBSOCKET_PIECE_BYTES;
    this.socket.resume();
  }

  /** Nobody listens between an upgrade's request and its answer. */
  private get mayRead(): boolean {
    return !this.isPaused && !this.socket.destroyed && this.socket.listenerCount('data') > 0;
  }

  private readSoon(): void {
    if (this.isQueued || !this.mayRead) return;
    // Without a read that finds nothing, the stream would emit neither "readable" again nor "end".
    if (this.socket.readableLength === 0) return void this.socket.read();
    this.isQueued = true;
    this.queue.push(this.client, this.read);
  }

  private widen(): void {
    const { socket, wide } = this;
    const { address } = this.client;
    if (!wide || wide.check(address)) return;
    this.wide = undefined;
    wide.charge(address, 1);
    socket.once('close', () => wide.release(address));
    // Asking a stream for more than it holds raises its high-water mark.
    socket.read(WIDE_BUFFER_BYTES);
  }

  private readonly read = (): void => {
    const { socket } = this;
    const endMs = performance.now() + JOB_MS;
    if (this.mayRead && socket.readableLength >= CHUNK_BYTES) this.widen();
    while (this.mayRead && socket.readableLength > 0) {
      socket.read(Math.min(this.pieceBytes, socket.readableLength));
      if (socket.readableLength > 0 && performance.now() >= endMs) break;
    }
    this.isQueued = false;
    this.readSoon();
  };
}
