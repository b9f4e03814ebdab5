import type { StateEntry } from '../execution/application.js';
import type { StateStore } from '../execution/state.js';
import type { Database, Statement } from './database.js';
import { LazyStatements } from './lazy-statements.js';

/** The keys that a snapshot has yet to store, from `from` to `last`. */
export interface Frozen {
  snapshot: number;
  from: Uint8Array;
  last: Uint8Array;
}

/** A key as a snapshot sees it. Null says that it was made after the snapshot began. */
export interface FrozenEntry {
  key: Uint8Array;
  value: Uint8Array | null;
}

export class ApplicationStateTable implements StateStore {
  /** While it is set, the first write to such a key saves the old value. */
  frozen: Frozen | undefined;
  private readonly sql: LazyStatements;
  private readonly select: Statement<{ value: Uint8Array }>;
  private readonly selectFirst: Statement<StateEntry>;
  private readonly selectLast: Statement<StateEntry>;
  private readonly upsert: Statement;
  private readonly remove: Statement;
  private readonly savepoint: Statement;
  private readonly rollback: Statement;
  private readonly release: Statement;

  constructor(private readonly database: Database) {
    this.sql = new LazyStatements(database);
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
    this.preserve(key);
    this.upsert.run(key, value);
  }

  delete(key: Uint8Array): void {
    this.preserve(key);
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

  lastKey(): Uint8Array | undefined {
    return this.sql.value('SELECT key FROM application_state ORDER BY key DESC LIMIT 1');
  }

  /** The state as it was when the snapshot began, in key order. */
  *frozenEntries({ snapshot, from, last }: Frozen): Generator<FrozenEntry> {
    const range = 'key >= ? AND key <= ? ORDER BY key';
    const now = this.sql.iterate<StateEntry>(`SELECT * FROM application_state WHERE ${range}`, from, last);
    const before = this.sql.iterate<FrozenEntry>(
      `SELECT key, value FROM snapshot_undo WHERE snapshot = ? AND ${range}`,
      snapshot,
      from,
      last,
    );
    try {
      let [current, saved] = [now.next(), before.next()];
      while (!current.done || !saved.done) {
        const order = current.done ? 1 : saved.done ? -1 : Buffer.compare(current.value.key, saved.value.key);
        yield order < 0 ? current.value : saved.value;
        if (order <= 0) current = now.next();
        if (order >= 0) saved = before.next();
      }
    } finally {
      now.return?.();
      before.return?.();
    }
  }

  private preserve(key: Uint8Array): void {
    const { frozen } = this;
    if (!frozen || Buffer.compare(key, frozen.from) < 0 || Buffer.compare(key, frozen.last) > 0) return;
    this.sql.run(
      'INSERT OR IGNORE INTO snapshot_undo VALUES (?, ?, (SELECT value FROM application_state WHERE key = ?))',
      frozen.snapshot,
      key,
      key,
    );
  }
}
