// Charges what one WebSocket holds to the API's quota of buffered bytes, and ends it if there is no room.
import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import type { ReadContext } from '../context.js';

/** About what Node keeps beside the bytes of one write, chunk or waiting query. */
export const ITEM_OVERHEAD_BYTES = 512;
/** Never charged, so that light traffic costs no accounting and goes on when others have filled the quota. */
const FREE_BYTES = 16 * 1024;
/** Of a client's ping or pong. */
const CONTROL_HEADER_BYTES = 6;

const BINARY = { binary: true };
const TEXT = { binary: false };

type Done = (error?: Error) => void;

export class SocketMemory {
  private unsentFrames = 0;
  /** Of a message that is not complete, without the chunk in which the last one ended. */
  private inputBytes = 0;
  private keptBytes = 0;
  private parkedBytes = 0;
  private chargedBytes = 0;
  /** What `ws` has found in the chunk that it is reading. */
  private sawMessage = false;
  private controlBytes = 0;
  private isClosed = false;

  constructor(
    private readonly context: Pick<ReadContext, 'bodies' | 'metrics'>,
    private readonly socket: WebSocket,
    private readonly transport: Socket,
    private readonly address: string,
  ) {
    const sawControl = ({ length }: Buffer): void => {
      this.controlBytes += CONTROL_HEADER_BYTES + length;
    };
    socket.on('ping', sawControl).on('pong', sawControl);
    socket.on('message', () => {
      this.sawMessage = true;
    });
    socket.on('close', () => this.release());
    // `ws` listened first, so it has dealt with a chunk by the time that this hears of it.
    transport.on('data', (chunk: Buffer) => this.read(chunk.length));
  }

  get unsentBytes(): number {
    const { bufferedAmount } = this.socket;
    return bufferedAmount === 0 ? 0 : bufferedAmount + this.unsentFrames * ITEM_OVERHEAD_BYTES;
  }

  get hasUnread(): boolean {
    return this.transport.readableLength > 0;
  }

  /** Whether a frame may queue behind unsent ones. Asking first lets a caller close gently. */
  hasRoomFor(bytes: number): boolean {
    return (
      this.chargedBytes === 0 || !this.context.bodies.bytes.check(this.address, bytes + ITEM_OVERHEAD_BYTES)
    );
  }

  /** What the kernel takes at once is not charged. */
  send(frame: Uint8Array, done?: Done): void {
    this.write(frame, BINARY, done);
    this.settle();
  }

  /** Sends them in one write. */
  sendText(frames: readonly Uint8Array[], done: Done): void {
    this.transport.cork();
    for (const [i, frame] of frames.entries())
      this.write(frame, TEXT, i === frames.length - 1 ? done : undefined);
    this.transport.uncork();
    this.settle();
  }

  /** Sets how much the caller holds for this client, beside frames. */
  keep(bytes: number): void {
    this.keptBytes = bytes;
    this.settle();
  }

  /** Adds to the bytes of frames that have arrived and wait to be handled, or takes from them. */
  park(bytes: number): void {
    this.parkedBytes += bytes;
    this.settle();
  }

  private write(frame: Uint8Array, options: { binary: boolean }, done: Done | undefined): void {
    this.unsentFrames++;
    this.socket.send(frame, options, (error) => {
      this.unsentFrames--;
      if (this.chargedBytes > 0) this.settle();
      done?.(error);
    });
  }

  private read(chunkBytes: number): void {
    const added = this.controlBytes > 0 ? chunkBytes - this.controlBytes : chunkBytes + ITEM_OVERHEAD_BYTES;
    this.inputBytes = this.sawMessage ? 0 : Math.max(0, this.inputBytes + added);
    this.sawMessage = false;
    this.controlBytes = 0;
    this.settle();
  }

  private settle(): void {
    const bytes = Math.max(
      0,
      this.unsentBytes + this.inputBytes + this.keptBytes + this.parkedBytes - FREE_BYTES,
    );
    if (bytes === this.chargedBytes || this.isClosed) return;
    const { bodies, metrics } = this.context;
    // Asked for as one item, so that the largest frame fits a quota of any size.
    bodies.bytes.release(this.address, this.chargedBytes);
    const refusal = bytes > this.chargedBytes ? bodies.bytes.check(this.address, bytes) : undefined;
    bodies.bytes.charge(this.address, bytes);
    this.chargedBytes = bytes;
    if (!refusal) return;
    metrics.refused(refusal.code);
    this.release();
    // A closing handshake would keep the memory until the client answered.
    this.socket.terminate();
  }

  private release(): void {
    this.isClosed = true;
    this.context.bodies.bytes.release(this.address, this.chargedBytes);
    this.chargedBytes = 0;
  }
}
