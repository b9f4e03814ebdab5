import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Database, Statement } from './database.js';

/** Where the request of one Idempotency-Key went. */
export interface KeyUse extends Slot {
  requestHash: Hex;
  digest: Hex;
  index: number;
}

interface Row {
  request_hash: Uint8Array;
  proposer: Uint8Array;
  sequence: number;
  digest: Uint8Array;
  request_index: number;
}

export class IdempotencyKeyTable {
  private readonly select: Statement<Row>;
  private readonly insert: Statement;
  private readonly deleteOld: Statement;

  constructor(database: Database) {
    this.select = database.prepare('SELECT * FROM idempotency_keys WHERE key = ?');
    this.insert = database.prepare('INSERT OR REPLACE INTO idempotency_keys VALUES (NULL, ?, ?, ?, ?, ?, ?)');
    this.deleteOld = database.prepare(
      'DELETE FROM idempotency_keys WHERE id <= (SELECT max(id) FROM idempotency_keys) - ?',
    );
  }

  get(key: string): KeyUse | undefined {
    const row = this.select.get(key);
    return (
      row && {
        requestHash: toHex(row.request_hash),
        proposer: toHex(row.proposer),
        sequence: row.sequence,
        digest: toHex(row.digest),
        index: row.request_index,
      }
    );
  }

  set(key: string, { requestHash, proposer, sequence, digest, index }: KeyUse): void {
    this.insert.run(key, fromHex(requestHash), fromHex(proposer), sequence, fromHex(digest), index);
  }

  keepNewest(count: number): void {
    this.deleteOld.run(count);
  }
}
