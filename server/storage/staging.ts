// Where a joining replica gathers a snapshot, so that one short transaction can put it in place.
import type { Database } from './database.js';
import { LazyStatements } from './lazy-statements.js';

export interface StagedRecord {
  author: number;
  number: number;
  proof: Uint8Array;
  content: Uint8Array;
}

/** In place of an author, for the body of a parked pick. */
export const BODY = -1;

const SWAPPED = { staged_state: 'application_state', staged_proposers: 'proposers' };

export class Staging {
  private readonly sql: LazyStatements;

  constructor(private readonly database: Database) {
    this.sql = new LazyStatements(database);
  }

  putState(key: Uint8Array, value: Uint8Array): void {
    this.sql.run('INSERT INTO staged_state VALUES (?, ?)', key, value);
  }

  putProposer(proposer: Uint8Array, sequence: number): void {
    this.sql.run('INSERT INTO staged_proposers VALUES (?, ?)', proposer, sequence);
  }

  putRecord({ author, number, proof, content }: StagedRecord): void {
    this.sql.run('INSERT INTO staged_records VALUES (?, ?, ?, ?)', author, number, proof, content);
  }

  /** The highest number that is staged for an author. */
  lastRecord(author: number): number | undefined {
    return (
      this.sql.value<number | null>('SELECT max(number) FROM staged_records WHERE author = ?', author) ??
      undefined
    );
  }

  record(author: number, number: number): StagedRecord {
    return this.sql.row('SELECT * FROM staged_records WHERE author = ? AND number = ?', author, number);
  }

  /** The tables that were in use are left as staged ones, to be emptied in slices. */
  swap(): void {
    for (const [staged, used] of Object.entries(SWAPPED)) {
      this.database.exec(`
        ALTER TABLE ${used} RENAME TO swapped;
        ALTER TABLE ${staged} RENAME TO ${used};
        ALTER TABLE swapped RENAME TO ${staged};
      `);
    }
  }
}
