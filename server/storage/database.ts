// Opens a replica's SQLite file: migrates it, and checks whose it is.

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { DAMAGE_REMEDY } from '../context/remedies.js';

export type Database = Sqlite.Database;
export type Statement<Row = unknown> = Sqlite.Statement<unknown[], Row>;

/** "PHLX", so that another program's database is never migrated. */
const APPLICATION_ID = 0x50484c58;
/** Above its usual size, so that it is not cut and grown again all the time. */
const WAL_KEPT_BYTES = 8 * 2 ** 20;

let migrations: string[] | undefined;

/** migrations/NNN-*.sql, in order. The database's user_version counts those that it has had. */
function loadMigrations(): string[] {
  // The folder is one level further up from the compiled file than from the source.
  const beside = new URL('../../migrations/', import.meta.url);
  const folder = existsSync(beside) ? beside : new URL('../../../migrations/', import.meta.url);
  const files = readdirSync(folder).filter((name) => /^\d+-.*\.sql$/.test(name));
  return files.sort().map((name) => readFileSync(new URL(name, folder), 'utf8'));
}

function migrate(database: Database): void {
  migrations ??= loadMigrations();
  const version = Number(database.pragma('user_version', { simple: true }));
  const isBlank = database.prepare('SELECT 1 FROM sqlite_schema').get() === undefined;
  if (!isBlank && database.pragma('application_id', { simple: true }) !== APPLICATION_ID) {
    throw new PhalanxError('foreign-database', `${database.name} is not a Phalanx database`);
  }
  if (version > migrations.length) {
    throw new PhalanxError(
      'newer-database',
      `${database.name} has format ${version}, and this version of Phalanx reads up to ${migrations.length}`,
      { remedy: 'Run the newer version of Phalanx that wrote it.' },
    );
  }
  // Half the writes of 4 kB pages for a large body, and no dearer for a vote. It applies to a new file only.
  database.pragma('page_size = 8192');
  database.pragma('journal_mode = WAL');
  database.pragma('synchronous = FULL');
  // A checkpoint stalls the replica, so about 3 MB at a time is better than the default 8.
  database.pragma('wal_autocheckpoint = 400');
  // A long reader, such as a backup, makes the WAL grow. Without this it would keep that size.
  database.pragma(`journal_size_limit = ${WAL_KEPT_BYTES}`);
  // On macOS a plain fsync leaves the data in the drive's cache.
  database.pragma('fullfsync = ON');
  migrations.slice(version).forEach((sql, index) => {
    database.transaction(() => {
      database.exec(sql);
      database.pragma(`application_id = ${APPLICATION_ID}`);
      database.pragma(`user_version = ${version + index + 1}`);
    })();
  });
}

export function openDatabase(path: string): Database {
  const database = new Sqlite(path);
  try {
    migrate(database);
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}

/** Says in an operator's words what a SQLite failure means. Other errors pass unchanged. */
export function explainStorageError(error: unknown, path: string): unknown {
  if (!(error instanceof Sqlite.SqliteError)) return error;
  if (error.code === 'SQLITE_FULL') {
    return new PhalanxError('disk-full', `the disk that holds ${path} is full`, {
      remedy: 'Free some space and start the replica again. Nothing that it answered is lost.',
      cause: error,
    });
  }
  const damaged = error.code === 'SQLITE_NOTADB' || error.code.startsWith('SQLITE_CORRUPT');
  return new PhalanxError('storage-failed', `cannot use ${path}: ${error.message} (${error.code})`, {
    remedy: damaged
      ? DAMAGE_REMEDY
      : "Check the disk, its free space and the folder's permissions, and start the replica again.",
    cause: error,
  });
}

export const hasTable = (database: Database, name: string): boolean =>
  database.prepare('SELECT 1 FROM sqlite_schema WHERE name = ?').get(name) !== undefined;
