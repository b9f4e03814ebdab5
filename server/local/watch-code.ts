// Notices that an application's code has changed, in its own file or in any that it imports.
import { statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { readApplicationCode } from '../execution/load-application.js';

/** Polled, since editors replace files in ways that end a watch, and some file systems tell nothing. */
const POLL_MS = 200;
/** What mends code that cannot be read may be a file that does not exist yet, so all is read again this often. */
const RETRY_POLLS = 5;

export type Reading = { hash: string; fault?: undefined } | { hash?: undefined; fault: string };

function stampOf(path: string): string {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(path);
    return `${ino} ${size} ${mtimeMs} ${ctimeMs}`;
  } catch {
    return '';
  }
}

export class CodeWatcher {
  private files: string[];
  private stamps = '';
  private last: Reading | undefined;

  constructor(private readonly file: string) {
    this.files = [file];
  }

  async read(): Promise<Reading> {
    // Before the reading, so that a write during it is not missed.
    this.stamps = this.stampsNow();
    try {
      const { hash, modules } = await readApplicationCode(this.file);
      this.files = [this.file, ...modules.map(({ origin }) => origin)];
      this.last = { hash };
    } catch (error) {
      this.last = { fault: (error as Error).message };
    }
    return this.last;
  }

  /** Waits until the code reads otherwise than it last did. Undefined once `stop` has aborted. */
  async next(stop: AbortSignal): Promise<Reading | undefined> {
    const { hash, fault } = this.last ?? {};
    for (let polls = 1, seen = this.stamps; !stop.aborted; polls++) {
      await sleep(POLL_MS);
      const before = seen;
      seen = this.stampsNow();
      // A file that is still being written is left alone.
      if (seen !== before || (seen === this.stamps && !(fault && polls % RETRY_POLLS === 0))) continue;
      const reading = await this.read();
      if (reading.hash !== hash || reading.fault !== fault) return reading;
    }
    return undefined;
  }

  private stampsNow(): string {
    return this.files.map(stampOf).join();
  }
}
