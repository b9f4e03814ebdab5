// One peer's input on its way to the core. However much it sends, it gets one slice of each turn.
import { NO_BYTES } from '../../sdk/protocol/bytes.js';
import { Reader } from '../../sdk/protocol/codec.js';
import type { Instant } from '../context/context.js';
import type { Core } from '../replica/core.js';
import type { Loop } from '../replica/loop.js';
import { MAX_FRAME_BYTES } from './wire.js';

/** A small request can cost a page of the disk to answer, so the slice is of time as well as of count. */
const TURN_MS = 4;
export const TURN_MESSAGES = 256;
const MAX_QUEUED_BYTES = MAX_FRAME_BYTES;
/** What a queued frame costs besides its bytes. */
const FRAME_OVERHEAD_BYTES = 256;
/** The part of this replica's time that one peer may take up with large answers, once it has had a burst. */
const SERVING_SHARE = 0.2;
const SERVING_BURST_MS = 100;
const SMALL_FRAME_BYTES = 16_384;

export interface InboxEvents {
  /** It is no longer full. */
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
  private lastSliceMs = 0;
  private restUntilMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly peer: number,
    private readonly loop: Pick<Loop, 'enqueue'>,
    private readonly events: InboxEvents,
  ) {}

  /** The link should stop reading until `drained`. */
  get full(): boolean {
    return this.queuedBytes > MAX_QUEUED_BYTES;
  }

  push(frame: Uint8Array): void {
    this.frames.push(frame);
    this.queuedBytes += frame.length + FRAME_OVERHEAD_BYTES;
    this.schedule();
  }

  /** The last slice led to a large answer, which took this long to send. */
  served(sendMs: number): void {
    const earliestMs = performance.now() - SERVING_BURST_MS / SERVING_SHARE;
    this.restUntilMs = Math.max(this.restUntilMs, earliestMs) + (this.lastSliceMs + sendMs) / SERVING_SHARE;
    this.lastSliceMs = 0;
  }

  /** Forgets what is queued, as nobody is left to answer. */
  clear(): void {
    this.frames = [];
    this.next = 0;
    this.queuedBytes = 0;
    this.reader = new Reader(NO_BYTES);
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.enqueue();
  }

  private enqueue(): void {
    this.loop.enqueue((core, now) => {
      const restMs = this.restUntilMs - performance.now();
      if (restMs > 0) setTimeout(() => this.enqueue(), restMs).unref();
      else this.deliver(core, now);
      return undefined;
    });
  }

  private deliver(core: Core, now: Instant): void {
    const wasFull = this.full;
    const startMs = performance.now();
    for (let left = TURN_MESSAGES; left > 0; left--) {
      const message = this.take();
      if (!message) break;
      core.receive(this.peer, message, now);
      this.lastSliceMs = performance.now() - startMs;
      if (this.lastSliceMs >= TURN_MS) break;
    }
    this.frames.splice(0, this.next);
    this.next = 0;
    this.scheduled = false;
    if (this.reader.remaining > 0 || this.frames.length > 0) this.schedule();
    if (wasFull && !this.full) this.events.drained();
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
