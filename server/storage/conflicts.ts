import type { Conflict } from '../context/context.js';
import type { Database, Statement } from './database.js';
import { placeBase } from './epoch-keys.js';

/** One conflict is proof enough, and a faulty replica could make any number. */
export const MAX_CONFLICTS_A_REPLICA = 16;

interface Row {
  replica: number;
  kind: Conflict['kind'];
  first_statement: Uint8Array;
  first_signature: Uint8Array;
  second_statement: Uint8Array;
  second_signature: Uint8Array;
}

export class ConflictTable {
  private readonly insert: Statement;
  private readonly selectAll: Statement<Row>;

  private readonly base: number;

  constructor(database: Database, epoch = 0) {
    this.base = placeBase(epoch);
    this.insert = database.prepare(
      `INSERT OR IGNORE INTO conflicts SELECT ?, ?, ?, ?, ?, ?
       WHERE (SELECT count(*) FROM conflicts WHERE replica = ?) < ${MAX_CONFLICTS_A_REPLICA}`,
    );
    this.selectAll = database.prepare(
      'SELECT * FROM conflicts WHERE replica >= ? AND replica < ? + 256 ORDER BY rowid',
    );
  }

  /** False if it was known already, or over the limit. */
  add({ replica, kind, first, second }: Conflict): boolean {
    const signed = [first.statement, first.signature, second.statement, second.signature];
    return this.insert.run(this.base + replica, kind, ...signed, this.base + replica).changes > 0;
  }

  all(): Conflict[] {
    return this.selectAll.all(this.base, this.base).map((row) => ({
      kind: row.kind,
      replica: row.replica - this.base,
      first: { statement: row.first_statement, signature: row.first_signature },
      second: { statement: row.second_statement, signature: row.second_signature },
    }));
  }
}
