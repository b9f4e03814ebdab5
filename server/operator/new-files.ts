// Files that are only of use together, such as a cluster's keys. Either all are written, or none is left.
import { existsSync, mkdirSync, rmdirSync, unlinkSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { createJsonFile } from '../node/files.js';
import { type SecretKey, writeKeyFile } from '../node/keys.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

/** Remembers each file and folder that it made, so that it never removes what was there or is another's. */
export class NewFiles {
  private readonly undo: (() => void)[] = [];

  /** Missing parents are made too, with the default mode. */
  folder(path: string, mode?: number): void {
    if (existsSync(path)) return;
    this.folder(dirname(resolve(path)));
    // Recursive, since another command may make the same parent at the same moment.
    if (mkdirSync(path, { mode, recursive: true })) this.undo.push(() => rmdirSync(path));
  }

  json(path: string, value: unknown, mode: number): void {
    this.file(path, () => createJsonFile(path, value, mode));
  }

  key(path: string, key: SecretKey): void {
    this.file(path, () => writeKeyFile(path, key));
  }

  remove(): void {
    for (const step of this.undo.reverse()) {
      try {
        step();
      } catch {
        // A folder that holds another's file stays, and the first error is the one to report.
      }
    }
  }

  private file(path: string, create: () => void): void {
    this.folder(dirname(path));
    create();
    this.undo.push(() => unlinkSync(path));
  }
}

/** An error or a signal removes what was written. So does a failure of `announce`, so that a retry is not refused. */
export async function createTogether(write: (files: NewFiles) => void, announce?: () => void): Promise<void> {
  const files = new NewFiles();
  let isInterrupted = false;
  const interrupt = (): void => {
    isInterrupted = true;
  };
  for (const name of SIGNALS) process.on(name, interrupt);
  try {
    write(files);
    // Node hears of a signal when it polls, which it surely does between two immediates.
    await setImmediate();
    await setImmediate();
    if (isInterrupted) throw new PhalanxError('interrupted', 'interrupted, so nothing was written');
    announce?.();
  } catch (error) {
    files.remove();
    throw error;
  } finally {
    for (const name of SIGNALS) process.off(name, interrupt);
  }
}
