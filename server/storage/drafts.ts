// Databases that are still being written, and what an interrupted command leaves of them.
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { realPathOf, tryLock } from './lock.js';

/** SQLite keeps part of a database in files beside it, which must never meet another database. */
export const SUFFIXES = ['-wal', '-shm', '-journal', ''];

export const restoreDraftOf = (database: string): string => `${database}.partial`;
/** It exists only while `restore` moves files, when the database may be missing or lack its WAL. */
export const restoredCopyOf = (database: string): string => `${database}.restored`;

export function removeDraft(draft: string): void {
  for (const suffix of [...SUFFIXES, '.lock']) rmSync(draft + suffix, { force: true });
}

/** A backup holds its draft's lock, so a draft whose lock is free is that of a backup that was killed. */
export function removeAbandonedBackups(folder: string): void {
  for (const name of readdirSync(folder).filter((name) => /\.\d+\.partial\.lock$/.test(name))) {
    try {
      const lock = tryLock(join(folder, name));
      lock?.close();
      if (lock) removeDraft(join(folder, name.slice(0, -'.lock'.length)));
    } catch {
      // Another user's draft is no reason to go without a backup.
    }
  }
}

export function refuseHalfRestored(database: string): void {
  if (!existsSync(restoredCopyOf(realPathOf(database)))) return;
  throw new PhalanxError('restore-interrupted', `a restore of ${database} was interrupted`, {
    remedy: 'Run the same "phalanx restore" again.',
  });
}
