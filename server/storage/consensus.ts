import type { Decision, EngineStore } from '../consensus/engine.js';
import { type Database, type Statement, takeBytes } from './database.js';

export class ConsensusTables implements EngineStore {
  private readonly selectState: Statement<[string, Uint8Array]>;
  private readonly upsertState: Statement;
  private readonly deleteState: Statement;
  private readonly insertDecision: Statement;
  private readonly selectHeight: Statement<{ height: number | null }>;
  private readonly selectPage: Statement<Decision>;
  private readonly selectNext: Statement<Decision>;

  constructor(database: Database) {
    this.selectState = database
      .prepare<unknown[], [string, Uint8Array]>('SELECT key, value FROM engine_state')
      .raw();
    this.upsertState = database.prepare(
      'INSERT INTO engine_state VALUES (?, ?) ON CONFLICT DO UPDATE SET value = excluded.value',
    );
    this.deleteState = database.prepare('DELETE FROM engine_state WHERE key = ?');
    this.insertDecision = database.prepare('INSERT INTO decisions VALUES (?, ?, ?)');
    this.selectHeight = database.prepare('SELECT max(height) AS height FROM decisions');
    this.selectPage = database.prepare('SELECT * FROM decisions WHERE height >= ? ORDER BY height LIMIT ?');
    this.selectNext = database.prepare(
      'SELECT * FROM decisions WHERE height > ? AND length(payload) > 0 ORDER BY height LIMIT 1',
    );
  }

  entries(): [string, Uint8Array][] {
    return this.selectState.all();
  }

  put(key: string, value: Uint8Array): void {
    this.upsertState.run(key, value);
  }

  delete(key: string): void {
    this.deleteState.run(key);
  }

  addDecision({ height, payload, proof }: Decision): void {
    this.insertDecision.run(height, payload, proof);
  }

  decidedHeight(): number {
    return this.selectHeight.get()?.height ?? 0;
  }

  decisions(from: number, limit: number, maxBytes: number): Decision[] {
    const rows = this.selectPage.iterate(from, limit);
    return takeBytes(rows, maxBytes, ({ payload, proof }) => payload.length + proof.length);
  }

  nextDecision(afterHeight: number): Decision | undefined {
    return this.selectNext.get(afterHeight);
  }
}
