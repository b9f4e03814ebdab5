// Standard output and error for a process that must never wait for their reader.
import { writeSync } from 'node:fs';

/** For each stream. */
export const MAX_QUEUED_BYTES = 2 ** 20;
const RETRY_MS = 50;
const EXIT_WAIT_MS = 500;
const NEWLINE = 0x0a;

let droppedInAll = 0;

/** Since the process started, on both streams. */
export const droppedLines = (): number => droppedInAll;

function countLines(bytes: Buffer): number {
  let lines = 0;
  for (let at = bytes.indexOf(NEWLINE); at >= 0; at = bytes.indexOf(NEWLINE, at + 1)) lines++;
  return Math.max(1, lines);
}

class LossyWriter {
  private queue: Buffer[] = [];
  private queuedBytes = 0;
  /** Lines that were dropped, and that no notice has counted yet. */
  private dropped = 0;
  private isMidLine = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly fd: number,
    private readonly notice: (lines: number) => string,
  ) {}

  write(bytes: Buffer): void {
    if (bytes.length === 0) return;
    if (this.queuedBytes + bytes.length > MAX_QUEUED_BYTES) this.drop(bytes);
    else this.enqueue(bytes);
    if (!this.timer) this.flushOrRetry();
  }

  /** Gives a slow reader a moment to take the last words. */
  finish(): void {
    const endMs = performance.now() + EXIT_WAIT_MS;
    const nothing = new Int32Array(new SharedArrayBuffer(4));
    while (!this.flush() && performance.now() < endMs) Atomics.wait(nothing, 0, 0, 5);
  }

  private enqueue(bytes: Buffer): void {
    this.queue.push(bytes);
    this.queuedBytes += bytes.length;
  }

  private drop(bytes: Buffer): void {
    const lines = countLines(bytes);
    this.dropped += lines;
    droppedInAll += lines;
  }

  private flushOrRetry(): void {
    this.timer = this.flush() ? undefined : setTimeout(() => this.flushOrRetry(), RETRY_MS).unref();
  }

  /** False if the reader has no room for the rest. */
  private flush(): boolean {
    try {
      this.writeQueue();
      if (this.dropped === 0) return true;
      const notice = Buffer.from(`${this.isMidLine ? '\n' : ''}${this.notice(this.dropped)}\n`);
      // The count is only forgotten once its notice has begun to leave.
      const written = writeSync(this.fd, notice);
      this.dropped = 0;
      this.isMidLine = false;
      if (written < notice.length) this.enqueue(notice.subarray(written));
      this.writeQueue();
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return false;
      // A closed pipe or a full disk. The next line tries again.
      for (const bytes of this.queue.splice(0)) this.drop(bytes);
      this.queuedBytes = 0;
    }
    return true;
  }

  private writeQueue(): void {
    let done = 0;
    try {
      for (let bytes = this.queue[0]; bytes; bytes = this.queue[done]) {
        const written = writeSync(this.fd, bytes);
        this.queuedBytes -= written;
        this.isMidLine = bytes[written - 1] !== NEWLINE;
        if (written === bytes.length) done++;
        else this.queue[done] = bytes.subarray(written);
      }
    } finally {
      if (done > 0) this.queue = this.queue.slice(done);
    }
  }
}

/**
 * From now on, what anything in this process prints is queued while its reader is slow, and is dropped and counted
 * once the queue is full or the write fails. `notice` words the line that tells of a gap.
 */
export function makeOutputLossy(notice: (message: string) => string): void {
  for (const stream of [process.stdout, process.stderr]) {
    // Node makes a terminal blocking, so Ctrl-S or a stalled SSH session would hold the process.
    const { _handle: handle } = stream as { _handle?: { setBlocking?(blocking: boolean): void } };
    if (process.platform !== 'win32') handle?.setBlocking?.(false);
    const writer = new LossyWriter(stream.fd, (lines) =>
      notice(`dropped ${lines} line${lines === 1 ? '' : 's'} of output that could not be written`),
    );
    stream.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      const encoding = typeof rest[0] === 'string' ? (rest[0] as BufferEncoding) : undefined;
      writer.write(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk));
      const done = rest.at(-1);
      if (typeof done === 'function') process.nextTick(done);
      return true;
    };
    process.on('exit', () => writer.finish());
  }
}
