// A replica's history for a reader in another process, which neither locks the database nor changes it.

import { existsSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { CommitmentTable } from './commitments.js';
import { type Database, explainStorageError, hasTable } from './database.js';
import { type Floor, floorIn } from './floor.js';
import { Integrity } from './integrity.js';
import { LinkTable } from './links.js';
import { realPathOf } from './lock.js';
import { MetaTable } from './meta.js';
import { ownerIn } from './owner.js';
import { SnapshotTables } from './snapshots.js';

/** The tables at one moment. Only a history that is pruned is sure to have those of snapshots. */
export interface Moment {
  commitments: Pick<CommitmentTable, 'page' | 'at' | 'tip'>;
  snapshots: SnapshotTables;
  floor: Floor;
}

export interface StoredHistory {
  /** A running replica may prune between two reads. Its WAL grows while one lasts. */
  read<T>(use: (moment: Moment) => T): T;
  /** The last position when it was opened. */
  position: number;
  close(): void;
}

/** Adds the stored links to `epochs`. */
export function openHistory(path: string, epochs: Epochs): StoredHistory {
  let opened: Database | undefined;
  try {
    // A read-only connection would leave a WAL where there was none, and any other would fold one in as it closes.
    const database = new Sqlite(path, {
      fileMustExist: true,
      readonly: existsSync(`${realPathOf(path)}-wal`),
    });
    opened = database;
    database.pragma('query_only = ON');
    if (!hasTable(database, 'commitments'))
      throw new PhalanxError('foreign-database', `${path} is not a Phalanx database`);
    const meta = new MetaTable(database);
    const owner = ownerIn(meta);
    if (owner && owner.clusterId !== epochs.first.id)
      throw new PhalanxError('wrong-cluster', `${path} belongs to another cluster than the cluster file`);
    const integrity = new Integrity(epochs.first.id, epochs);
    const commitments = new CommitmentTable(database, integrity);
    const snapshots = new SnapshotTables(database, integrity);
    const read: StoredHistory['read'] = (use) =>
      database.transaction(() => {
        integrity.floor = integrity.checked('the start of the history', () => floorIn(meta));
        return use({ commitments, snapshots, floor: integrity.floor });
      })();
    // Before the links, so that they cover every position up to it.
    const { position } = read(() => commitments.tip());
    if (hasTable(database, 'links')) new LinkTable(database, integrity).load(epochs);
    return { read, position, close: () => void database.close() };
  } catch (error) {
    opened?.close();
    throw explainStorageError(error, path);
  }
}
