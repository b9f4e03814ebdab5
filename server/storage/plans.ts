import { fromHex, type Hex } from '../../sdk/protocol/bytes.js';
import type { Database, Statement } from './database.js';

export class PlanTable {
  private readonly upsert: Statement;
  private readonly remove: Statement;
  private readonly selectAll: Statement<{ request: Uint8Array; applied: number }>;

  constructor(database: Database) {
    this.upsert = database.prepare('INSERT OR REPLACE INTO plans VALUES (?, ?, ?)');
    this.remove = database.prepare('DELETE FROM plans WHERE id = ?');
    this.selectAll = database.prepare('SELECT request, applied FROM plans');
  }

  save(epochId: Hex, request: Uint8Array, isApplied: boolean): void {
    this.upsert.run(fromHex(epochId), request, Number(isApplied));
  }

  delete(epochId: Hex): void {
    this.remove.run(fromHex(epochId));
  }

  all(): { request: Uint8Array; isApplied: boolean }[] {
    return this.selectAll.all().map(({ request, applied }) => ({ request, isApplied: applied === 1 }));
  }
}
