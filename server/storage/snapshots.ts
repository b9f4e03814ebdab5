// The stored snapshots and their chunks. server/snapshots/ knows what the bytes mean.
import { fromHex, type Hex, NO_BYTES, sha256, toHex } from '../../sdk/protocol/bytes.js';
import type { Database } from './database.js';
import type { Integrity } from './integrity.js';
import { LazyStatements } from './lazy-statements.js';

/**
 * A replica's own snapshot is `scanning`, then `whole`, and `kept` once a quorum has signed it. A peer's is `joining`
 * until it is installed. A `dropped` one waits for its rows to be deleted.
 */
export type Stage = 'scanning' | 'whole' | 'kept' | 'joining' | 'dropped';

export interface SnapshotRow {
  id: number;
  stage: Stage;
  header: Uint8Array;
  resume: Uint8Array | null;
  manifest: Uint8Array | null;
  signatures: Uint8Array;
  bodies: Uint8Array;
}

export interface ChunkName {
  section: number;
  hash: Hex;
  size: number;
}

export class SnapshotTables {
  private readonly sql: LazyStatements;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.sql = new LazyStatements(database);
  }

  /** Oldest first. */
  all(): SnapshotRow[] {
    return [...this.sql.iterate<SnapshotRow>("SELECT * FROM snapshots WHERE stage != 'dropped' ORDER BY id")];
  }

  get(id: number): SnapshotRow {
    return this.sql.row('SELECT * FROM snapshots WHERE id = ?', id);
  }

  /** Returns its id. */
  add(stage: Stage, header: Uint8Array): number {
    const sql = 'INSERT INTO snapshots VALUES (NULL, ?, ?, NULL, NULL, ?, ?) RETURNING id';
    return this.sql.value(sql, stage, header, NO_BYTES, NO_BYTES);
  }

  update(id: number, fields: Partial<Omit<SnapshotRow, 'id'>>): void {
    const assignments = Object.keys(fields).map((column) => `${column} = ?`);
    this.sql.run(`UPDATE snapshots SET ${assignments.join()} WHERE id = ?`, ...Object.values(fields), id);
  }

  addChunk(id: number, number: number, { section, hash }: Omit<ChunkName, 'size'>, bytes: Uint8Array): void {
    this.sql.run(
      'INSERT INTO snapshot_chunks VALUES (?, ?, ?, ?, ?)',
      id,
      number,
      section,
      fromHex(hash),
      bytes,
    );
  }

  /** By number. */
  chunkNames(id: number): Map<number, ChunkName> {
    const rows = this.sql.iterate<{ number: number; section: number; hash: Uint8Array; size: number }>(
      'SELECT number, section, hash, length(bytes) AS size FROM snapshot_chunks WHERE snapshot = ? ORDER BY number',
      id,
    );
    return new Map(
      Array.from(rows, ({ number, section, hash, size }) => [number, { section, hash: toHex(hash), size }]),
    );
  }

  /** Throws a DamageError unless it is there, with this hash. */
  chunk(id: number, number: number, hash: Hex): Uint8Array {
    return this.integrity.checked(`chunk ${number} of a snapshot`, () => {
      const sql = 'SELECT bytes FROM snapshot_chunks WHERE snapshot = ? AND number = ?';
      const bytes = this.sql.value<Uint8Array | undefined>(sql, id, number);
      return bytes && sha256(bytes) === hash && bytes;
    });
  }
}
