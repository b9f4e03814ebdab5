// Standard output, which may fill up or lose its reader while a command runs.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { explainFileError } from '../../node/files.js';

/** Throws if a file cannot take all of it. Node's own stream would drop the rest of a short write in silence. */
export function write(text: string): void {
  try {
    if (process.stdout instanceof Socket) process.stdout.write(text);
    else writeFileSync(1, text);
  } catch (error) {
    throw explainFileError(error, 'standard output');
  }
}

export const print = (line: string): void => write(`${line}\n`);

/** Resolves when standard output can take more, so that a slow reader slows the command down. */
export async function drained(signal: AbortSignal): Promise<void> {
  if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain', { signal }).catch(() => {});
}

/** A command ends at once, and quietly, when its reader leaves. One that has work to account for calls this. */
export function whenReaderLeaves(handle: () => void): void {
  process.stdout.removeAllListeners('error').on('error', handle);
}
