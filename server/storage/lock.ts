// Keeps a second process off a database, by whatever name it comes.
import { existsSync, realpathSync, statSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import { PhalanxError } from '../../sdk/protocol/errors.js';

export interface Lock {
  close(): void;
}

/** Where a database really is. SQLite keeps its WAL there too. */
export const realPathOf = (path: string): string => (existsSync(path) ? realpathSync(path) : path);

const isBusy = (error: unknown): boolean =>
  error instanceof Sqlite.SqliteError && error.code === 'SQLITE_BUSY';

const inUse = (path: string): PhalanxError =>
  new PhalanxError('database-in-use', `${path} is in use by another process`, {
    remedy: 'Stop the replica that is running on this database first.',
  });

/** Undefined if another holds it. The operating system lets go of it however the process ends. */
export function tryLock(file: string): Lock | undefined {
  const lock = new Sqlite(file, { timeout: 0 });
  try {
    lock.pragma('journal_mode = MEMORY');
    return lock.exec('BEGIN EXCLUSIVE');
  } catch (error) {
    lock.close();
    if (isBusy(error)) return undefined;
    throw error;
  }
}

/** Each name of a hard-linked file has a lock and a WAL of its own, so only the name that a replica has used will do. */
function checkHardLinks(path: string, real: string): void {
  if ((statSync(real, { throwIfNoEntry: false })?.nlink ?? 1) === 1) return;
  if (!existsSync(`${real}.lock`)) {
    throw new PhalanxError(
      'database-in-use',
      `${path} is a hard link, and may be in use under another name`,
      {
        remedy: 'Name the database by the path that its replica has used.',
      },
    );
  }
  // Every open connection holds a shared lock on the file itself, under any name.
  const probe = new Sqlite(real, { timeout: 0 });
  try {
    probe.pragma('locking_mode = EXCLUSIVE');
    probe.pragma('user_version');
  } catch (error) {
    throw isBusy(error) ? inUse(path) : error;
  } finally {
    probe.close();
  }
}

/**
 * The lock is on a file of its own, so that a backup can still read the database. Behind a symbolic link there are
 * two: beside the real file, and beside the link, which is the only one that the first release takes.
 */
export function lockDatabase(path: string): Lock {
  const real = realPathOf(path);
  checkHardLinks(path, real);
  const locks: Lock[] = [];
  const close = (): void => {
    for (const lock of locks) lock.close();
  };
  const take = (file: string): void => {
    const lock = tryLock(file);
    if (!lock) throw inUse(path);
    locks.push(lock);
  };
  try {
    take(`${real}.lock`);
    if (realPathOf(`${path}.lock`) !== realPathOf(`${real}.lock`)) take(`${path}.lock`);
    return { close };
  } catch (error) {
    close();
    throw error;
  }
}
