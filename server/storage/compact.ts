// Gives a database's free pages back to the file system.
import { existsSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import Sqlite from 'better-sqlite3';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { type Database, explainStorageError, hasTable } from './database.js';
import { refuseHalfRestored, SUFFIXES } from './drafts.js';
import { type Lock, lockDatabase, realPathOf } from './lock.js';

const sizeOf = (path: string): number =>
  SUFFIXES.reduce(
    (bytes, suffix) => bytes + (statSync(path + suffix, { throwIfNoEntry: false })?.size ?? 0),
    0,
  );

function vacuum(database: Database): void {
  // A reader would keep the file from shrinking.
  database.pragma('locking_mode = EXCLUSIVE');
  if (!hasTable(database, 'commitments'))
    throw new PhalanxError('foreign-database', `${database.name} is not a Phalanx database`);
  const pragma = (name: string): number => Number(database.pragma(name, { simple: true }));
  const usedBytes = (pragma('page_count') - pragma('freelist_count')) * pragma('page_size');
  database.pragma('synchronous = FULL');
  database.pragma('fullfsync = ON');
  // The system's temporary folder is often small, or in memory, and the copy holds the gateway's key.
  database.pragma(`temp_store_directory = '${dirname(database.name).replaceAll("'", "''")}'`);
  try {
    database.exec('VACUUM');
    database.pragma('wal_checkpoint(TRUNCATE)');
  } catch (cause) {
    if (!(cause instanceof Sqlite.SqliteError && ['SQLITE_FULL', 'SQLITE_IOERR_WRITE'].includes(cause.code)))
      throw cause;
    throw new PhalanxError('disk-full', `there is no room to compact ${database.name}: ${cause.message}`, {
      remedy: `The database is unharmed. Compacting needs up to ${2 * usedBytes} free bytes on its disk.`,
      cause,
    });
  }
}

/**
 * One transaction on the file itself, so a crash or a full disk leaves it as it was. A copy that is renamed into place
 * would take less room, but a reader that still had the old file open could then delete the new one's WAL.
 */
export function compact(path: string): { bytesBefore: number; bytesAfter: number } {
  refuseHalfRestored(path);
  if (!existsSync(path)) {
    throw new PhalanxError('no-database', `${path} does not exist, so there is nothing to compact`, {
      remedy: "Name a replica's folder. Its database is made when it first starts.",
    });
  }
  const real = resolve(realPathOf(path));
  let lock: Lock | undefined;
  let database: Database | undefined;
  try {
    lock = lockDatabase(path);
    const bytesBefore = sizeOf(real);
    database = new Sqlite(real, { fileMustExist: true, timeout: 0 });
    vacuum(database);
    database.close();
    return { bytesBefore, bytesAfter: sizeOf(real) };
  } catch (error) {
    if (!(error instanceof Sqlite.SqliteError && error.code.startsWith('SQLITE_BUSY')))
      throw explainStorageError(error, path);
    throw new PhalanxError('database-in-use', `${path} is being read by another process`, {
      remedy: 'Wait for the backup or the check to end.',
    });
  } finally {
    database?.close();
    lock?.close();
  }
}
