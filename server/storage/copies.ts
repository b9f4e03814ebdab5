// Whole copies of a database, for backups.

import Sqlite from 'better-sqlite3';
import { toHex } from '../../sdk/protocol/bytes.js';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { DamageError } from '../context/damage.js';
import { DAMAGE_REMEDY } from '../context/remedies.js';
import { verifySignature } from '../crypto/ed25519.js';
import { checkEpochs } from './check-epochs.js';
import { checkHistory } from './check-history.js';
import { type Database, explainStorageError, hasTable } from './database.js';
import { refuseDisputed } from './dispute.js';
import { floorIn } from './floor.js';
import { Integrity } from './integrity.js';
import { LinkTable } from './links.js';
import { MetaTable } from './meta.js';
import { ownerIn } from './owner.js';

function using<T>(path: string, use: (database: Database) => T): T {
  // Not read-only, as that kind of connection leaves a WAL behind it.
  const database = new Sqlite(path, { fileMustExist: true });
  try {
    return use(database);
  } finally {
    database.close();
  }
}

function explainCopyError(error: unknown, source: string, destination: string): unknown {
  const isFull = error instanceof Sqlite.SqliteError && error.code === 'SQLITE_FULL';
  if (!isFull) return explainStorageError(error, source);
  return new PhalanxError('disk-full', `the disk that holds ${destination} is full`, { cause: error });
}

/**
 * Writes one synced moment of a database into an empty file, without holding up its writer. SQLite's backup
 * API starts again whenever another process writes, so it might never end on a busy replica.
 */
export function copyDatabase(source: string, destination: string): void {
  try {
    using(source, (database) => database.prepare('VACUUM INTO ?').run(destination));
  } catch (error) {
    throw explainCopyError(error, source, destination);
  }
}

/** A backup carries the application's versions among its named values, so that it stays one file of the same schema. */
const CODE_PREFIX = 'application/';

/** `versions` are files, by their kept names. */
export function packCode(path: string, versions: Iterable<[string, Uint8Array]>): void {
  try {
    using(path, (database) => {
      const meta = new MetaTable(database);
      for (const [name, bytes] of versions) meta.set(CODE_PREFIX + name, bytes);
    });
  } catch (error) {
    throw explainCopyError(error, path, path);
  }
}

/** Takes the versions out of a copy. */
export function unpackCode(database: Database): [string, Uint8Array][] {
  const sql = 'DELETE FROM meta WHERE key GLOB ? RETURNING key, value';
  const rows = database.prepare<[string], [string, Uint8Array]>(sql).raw().all(`${CODE_PREFIX}*`);
  return rows.map(([key, bytes]) => [key.slice(CODE_PREFIX.length), bytes]);
}

/** Adds a database's links to the epochs of its cluster, also while its replica runs. */
export function readLinks(path: string, epochs: Epochs): void {
  try {
    using(path, (database) => {
      if (hasTable(database, 'links') && ownerIn(new MetaTable(database))?.clusterId === epochs.first.id)
        new LinkTable(database, new Integrity(epochs.first.id)).load(epochs);
    });
  } catch (error) {
    throw explainStorageError(error, path);
  }
}

/**
 * Checks the structure of every page of a copy and all of its history, and returns its last position. `inspectMore` is
 * for what storage cannot read, and may throw a DamageError too.
 */
export function inspectCopy(
  path: string,
  cluster: Cluster | undefined,
  inspectMore?: (database: Database, integrity: Integrity) => void,
): number {
  try {
    return using(path, (database) => {
      const verdict = database.pragma('quick_check(1)', { simple: true });
      if (verdict !== 'ok')
        throw new PhalanxError('storage-failed', `${path} is damaged: ${verdict}`, { remedy: DAMAGE_REMEDY });
      if (!hasTable(database, 'commitments')) {
        throw new PhalanxError('foreign-database', `${path} is not a Phalanx database`);
      }
      const meta = new MetaTable(database);
      const owner = meta.get('owner');
      if (!owner) return 0;
      refuseDisputed(meta);
      const id = toHex(owner, 0, 32);
      // The copy's own links lead as far as its history. Later ones could ask for tables that it does not have.
      const epochs = cluster?.id === id ? Epochs.parse(cluster, verifySignature).copy(0) : undefined;
      const integrity = new Integrity(id, epochs);
      integrity.floor = integrity.checked('the start of the history', () => floorIn(meta));
      const hasEpochs = hasTable(database, 'links');
      if (epochs && hasEpochs) new LinkTable(database, integrity).load(epochs);
      const position = checkHistory(database, integrity);
      if (hasEpochs) checkEpochs(database, integrity, position);
      inspectMore?.(database, integrity);
      return position;
    });
  } catch (error) {
    if (!(error instanceof DamageError)) throw explainStorageError(error, path);
    throw new PhalanxError(error.code, `${error.what} is damaged in ${path}`, { remedy: error.remedy });
  }
}
