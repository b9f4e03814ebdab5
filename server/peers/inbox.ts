// One peer's input on its way to the core. All the time that it takes is charged to the peer, which gets one slice of
// each turn, and rests while it is in debt. Only what this replica had asked for, and needed, is free.
import { NO_BYTES } from '../../sdk/protocol/bytes.js';
import { Reader } from '../../sdk/protocol/codec.js';
import { Allowance } from '../context/allowance.js';
import type { Instant } from '../context/context.js';
import type { Core } from '../replica/core.js';
import type { Loop } from '../replica/loop.js';
import { MAX_FRAME_BYTES } from './wire.js';

/** A small request can cost a page of the disk to answer, so the slice is of time as well as of count. */
const TURN_MS = 2;
export const TURN_MESSAGES = 256;
const MAX_QUEUED_BYTES = MAX_FRAME_BYTES;
/** What a queued frame costs besides its bytes. */
const FRAME_OVERHEAD_BYTES = 256;
/** The part of this replica's time that one peer may take up, once it has had a burst. An honest one takes far less. */
const SHARE = 0.2;
const BURST_MS = 100;
/** No message takes longer, so the rest was a stall of this process, for which the peer is not to blame. */
const LONGEST_CHARGE_MS = 200;
/** Decrypting, which happens out of sight. */
const MS_A_BYTE = 1e-6;
const SMALL_FRAME_BYTES = 16_384;

export const peerTime = (): Allowance => new Allowance(SHARE, BURST_MS);

export interface InboxEvents {
  /** `full` may have turned false. */
  drained(): void;
  malformed(): void;
}

export class Inbox {
  private frames: Uint8Array[] = [];
  private next = 0;
  private reader = new Reader(NO_BYTES);
  private frameBytes = 0;
  private queuedBytes = 0;
  private scheduled = false;
  /** Several peers may be given one to share. */
  time = peerTime();

  constructor(
    private readonly peer: number,
    private readonly loop: Pick<Loop, 'enqueue'>,
    private readonly events: InboxEvents,
  ) {}

  /** The link should stop reading until `drained`. */
  get full(): boolean {
    return this.queuedBytes > MAX_QUEUED_BYTES || this.restMs > 0;
  }

  push(frame: Uint8Array): void {
    this.frames.push(frame);
    this.queuedBytes += frame.length + FRAME_OVERHEAD_BYTES;
    this.schedule();
  }

  /** For time spent on the peer outside the core: reading so many bytes of its, or sending it a large answer. */
  charge(spentMs: number, readBytes = 0): void {
    this.spend(spentMs + readBytes * MS_A_BYTE);
    if (this.restMs > 0) this.schedule();
  }

  /** Forgets what is queued, as nobody is left to answer. */
  clear(): void {
    this.frames = [];
    this.next = 0;
    this.queuedBytes = 0;
    this.reader = new Reader(NO_BYTES);
  }

  private spend(spentMs: number): void {
    this.time.spend(Math.min(spentMs, LONGEST_CHARGE_MS), performance.now());
  }

  private get restMs(): number {
    return this.time.waitMs(performance.now());
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.enqueue();
  }

  private enqueue(): void {
    this.loop.enqueue((core, now) => {
      const { restMs } = this;
      if (restMs > 0) setTimeout(() => this.enqueue(), restMs).unref();
      else this.deliver(core, now);
      return undefined;
    });
  }

  private deliver(core: Core, now: Instant): void {
    const startMs = performance.now();
    for (let left = TURN_MESSAGES, atMs = startMs; left > 0 && atMs - startMs < TURN_MS; left--) {
      const message = this.take();
      if (!message) break;
      const wasNeeded = core.receive(this.peer, message, now);
      const spentMs = performance.now() - atMs;
      atMs += spentMs;
      if (!wasNeeded) this.spend(spentMs);
    }
    this.frames.splice(0, this.next);
    this.next = 0;
    this.scheduled = false;
    if (this.reader.remaining > 0 || this.frames.length > 0 || this.restMs > 0) this.schedule();
    this.events.drained();
  }

  private take(): Uint8Array | undefined {
    if (this.reader.remaining === 0) {
      const frame = this.frames[this.next];
      if (!frame) return undefined;
      this.next++;
      this.queuedBytes -= frame.length + FRAME_OVERHEAD_BYTES;
      this.reader = new Reader(frame);
      this.frameBytes = frame.length;
    }
    try {
      const message = this.reader.bytes();
      // What the core keeps of a small message must not keep a large frame in memory.
      return this.frameBytes > 2 * message.length + SMALL_FRAME_BYTES ? Buffer.from(message) : message;
    } catch {
      this.reader.skip(this.reader.remaining);
      this.events.malformed();
      return undefined;
    }
  }
}
