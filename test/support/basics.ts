// Folders, ports and waiting, for tests that use real sockets.
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';

export { freePort } from './ports.js';

export const makeFolder = () => mkdtempSync(join(tmpdir(), 'phalanx-'));
export const removeFolder = (folder) => rmSync(folder, { recursive: true, force: true, maxRetries: 3 });

/** A folder that lasts as long as the running test. */
export function scratchFolder() {
  const folder = makeFolder();
  onTestFinished(() => removeFolder(folder));
  return folder;
}

/** Resolves with the first truthy value. A check that throws is tried again. */
export const until = (check, timeout = 60_000) =>
  vi.waitFor(
    async () => {
      const value = await check();
      if (!value) throw new Error(`still false: ${check}`);
      return value;
    },
    { timeout, interval: 25 },
  );

export function isAlive(pid) {
  try {
    process.kill(pid, 0);
    // An orphan stays a zombie where nothing reaps it, as in many containers.
    return !(existsSync('/proc/self') && /\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8')));
  } catch {
    return false;
  }
}
