import type { Database, Statement } from './database.js';

/** Single named values. */
export class MetaTable {
  private readonly select: Statement<{ value: Uint8Array }>;
  private readonly upsert: Statement;
  private readonly remove: Statement;

  constructor(database: Database) {
    this.select = database.prepare('SELECT value FROM meta WHERE key = ?');
    this.upsert = database.prepare('INSERT OR REPLACE INTO meta VALUES (?, ?)');
    this.remove = database.prepare('DELETE FROM meta WHERE key = ?');
  }

  get(key: string): Uint8Array | undefined {
    return this.select.get(key)?.value;
  }

  set(key: string, value: Uint8Array): void {
    this.upsert.run(key, value);
  }

  delete(key: string): void {
    this.remove.run(key);
  }
}
