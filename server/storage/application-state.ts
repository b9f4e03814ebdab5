import type { StateEntry } from '../execution/application.js';
import type { StateStore } from '../execution/state.js';
import type { Database, Statement } from './database.js';

export class ApplicationStateTable implements StateStore {
  private readonly select: Statement<{ value: Uint8Array }>;
  private readonly selectFirst: Statement<StateEntry>;
  private readonly selectLast: Statement<StateEntry>;
  private readonly upsert: Statement;
  private readonly remove: Statement;
  private readonly savepoint: Statement;
  private readonly rollback: Statement;
  private readonly release: Statement;

  constructor(private readonly database: Database) {
    const between = 'SELECT key, value FROM application_state WHERE key >= ? AND key < ? ORDER BY key';
    this.select = database.prepare('SELECT value FROM application_state WHERE key = ?');
    this.selectFirst = database.prepare(`${between} LIMIT 1`);
    this.selectLast = database.prepare(`${between} DESC LIMIT 1`);
    this.upsert = database.prepare('INSERT OR REPLACE INTO application_state VALUES (?, ?)');
    this.remove = database.prepare('DELETE FROM application_state WHERE key = ?');
    this.savepoint = database.prepare('SAVEPOINT request');
    this.rollback = database.prepare('ROLLBACK TO request');
    this.release = database.prepare('RELEASE request');
  }

  get(key: Uint8Array): Uint8Array | undefined {
    return this.select.get(key)?.value;
  }

  edge(from: Uint8Array, to: Uint8Array, last: boolean): StateEntry | undefined {
    return (last ? this.selectLast : this.selectFirst).get(from, to);
  }

  put(key: Uint8Array, value: Uint8Array): void {
    this.upsert.run(key, value);
  }

  delete(key: Uint8Array): void {
    this.remove.run(key);
  }

  clear(): void {
    this.database.exec('DELETE FROM application_state');
  }

  mark(): void {
    this.savepoint.run();
  }

  settle(keep: boolean): void {
    if (!keep) this.rollback.run();
    this.release.run();
  }
}
