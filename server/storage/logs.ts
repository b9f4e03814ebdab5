import type { StoredLog } from '../mempool/messages.js';
import type { LogStore } from '../mempool/ports.js';
import { type Database, type Statement, takeBytes } from './database.js';

export class LogTable implements LogStore {
  private readonly upsert: Statement;
  private readonly selectProposal: Statement<{ bytes: Uint8Array; share: Uint8Array }>;
  private readonly selectPage: Statement<StoredLog>;

  constructor(database: Database) {
    this.upsert = database.prepare(
      `INSERT INTO logs VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
       SET certified = excluded.certified, proof = excluded.proof, content = excluded.content WHERE NOT certified`,
    );
    this.selectProposal = database.prepare(
      'SELECT content AS bytes, proof AS share FROM logs WHERE author = ? AND number = ? AND NOT certified',
    );
    this.selectPage = database.prepare(
      `SELECT content AS bytes, proof AS certificate FROM logs
       WHERE author = ? AND number >= ? AND certified ORDER BY number LIMIT ?`,
    );
  }

  saveProposal(author: number, number: number, bytes: Uint8Array, share: Uint8Array): void {
    this.upsert.run(author, number, 0, share, bytes);
  }

  proposal(author: number, number: number): { bytes: Uint8Array; share: Uint8Array } | undefined {
    return this.selectProposal.get(author, number);
  }

  saveCertified(author: number, number: number, log: StoredLog): void {
    this.upsert.run(author, number, 1, log.certificate, log.bytes);
  }

  page(author: number, from: number, limit: number, maxBytes: number): StoredLog[] {
    const rows = this.selectPage.iterate(author, from, limit);
    return takeBytes(rows, maxBytes, (log) => log.bytes.length + log.certificate.length);
  }
}
