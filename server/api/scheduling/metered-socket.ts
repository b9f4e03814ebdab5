// Node hands a socket's bytes to their parser as fast as they come, up to 2 MB at a time, which can be 50,000
// pipelined requests. Here they are handed over in small pieces, in jobs that are charged to the connection.
import type { Socket } from 'node:net';
import type { Client, FairQueue } from './fair-queue.js';

/** A few dozen of the smallest HTTP requests. */
const HTTP_PIECE_BYTES = 2048;
/** Frames are cheaper, and their handlers only queue what is dear. */
const WEBSOCKET_PIECE_BYTES = 16_384;
const JOB_MS = 0.5;

export class MeteredSocket {
  private pieceBytes = HTTP_PIECE_BYTES;
  private isPaused = false;
  private isQueued = false;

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
  upgraded(client: Client): void {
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

  private readonly read = (): void => {
    const { socket } = this;
    const endMs = performance.now() + JOB_MS;
    while (this.mayRead && socket.readableLength > 0) {
      socket.read(Math.min(this.pieceBytes, socket.readableLength));
      if (socket.readableLength > 0 && performance.now() >= endMs) break;
    }
    this.isQueued = false;
    this.readSoon();
  };
}
