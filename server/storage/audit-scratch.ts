// What an audit remembers of each proposer. Keys are free, so it goes in a temporary file, not in memory.
import Sqlite from 'better-sqlite3';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Statement } from './database.js';

const MAX_CACHED = 20_000;

/** Sequence numbers that a chain passed over: from `first` to just before the one that it has in `log`. */
export interface Skip {
  first: number;
  sequence: number;
  log: number;
}

function writing(write: () => void): void {
  try {
    write();
  } catch (cause) {
    if (!(cause instanceof Sqlite.SqliteError)) throw cause;
    throw new PhalanxError('file-error', `the audit cannot write its temporary file: ${cause.message}`, {
      remedy: 'Free some disk space, or name another folder in SQLITE_TMPDIR.',
      cause,
    });
  }
}

export class AuditScratch {
  /** SQLite deletes a nameless database when it is closed, and creates the file only once its cache is full. */
  private readonly database = new Sqlite('');
  private readonly cached = new Map<string, number>();
  private readonly selectNumber: Statement<{ value: number }>;
  private readonly upsertNumber: Statement;
  private readonly selectSkip: Statement<Skip>;
  private readonly insertSkip: Statement;

  constructor() {
    const { database } = this;
    database.exec(`
      PRAGMA cache_size = -4000;
      CREATE TABLE numbers (key TEXT PRIMARY KEY, value INTEGER) WITHOUT ROWID;
      CREATE TABLE skips (key TEXT, sequence INTEGER, first INTEGER, log INTEGER, PRIMARY KEY (key, sequence)) WITHOUT ROWID;
      BEGIN`);
    this.selectNumber = database.prepare('SELECT value FROM numbers WHERE key = ?');
    this.upsertNumber = database.prepare('INSERT OR REPLACE INTO numbers VALUES (?, ?)');
    this.selectSkip = database.prepare(
      'SELECT first, sequence, log FROM skips WHERE key = ? AND sequence > ? ORDER BY sequence LIMIT 1',
    );
    this.insertSkip = database.prepare('INSERT INTO skips VALUES (?, ?, ?, ?)');
  }

  get(key: string): number | undefined {
    return this.cached.get(key) ?? this.selectNumber.get(key)?.value;
  }

  set(key: string, value: number): void {
    if (this.cached.set(key, value).size < MAX_CACHED) return;
    writing(() => {
      for (const entry of this.cached) this.upsertNumber.run(...entry);
    });
    this.cached.clear();
  }

  addSkip(key: string, { sequence, first, log }: Skip): void {
    writing(() => this.insertSkip.run(key, sequence, first, log));
  }

  skipOver(key: string, sequence: number): Skip | undefined {
    const skip = this.selectSkip.get(key, sequence);
    return skip && skip.first <= sequence ? skip : undefined;
  }

  close(): void {
    this.database.close();
  }
}
