// The bodies of picks that a restart left without a position. Whoever replays the epoch before it waits for them.
import { fromHex, type Hex } from '../../sdk/protocol/bytes.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import type { Database, Statement } from './database.js';
import type { Store } from './store.js';

export class AbandonedPickTable {
  private readonly insert: Statement;
  private readonly select: Statement<number>;

  constructor(database: Database) {
    this.insert = database.prepare('INSERT OR IGNORE INTO abandoned_picks VALUES (?, ?)');
    this.select = database
      .prepare<unknown[], number>('SELECT command FROM abandoned_picks WHERE digest = ?')
      .pluck();
  }

  /** Frees the slots of all parked picks, and keeps their bodies. */
  takeParked({ rule, bodies, integrity }: Pick<Store, 'rule' | 'bodies' | 'integrity'>): void {
    const picks = rule.parked();
    const parked = new Set(picks.map(({ digest }) => digest));
    const pending = Array.from(bodies.pending(), ({ id, body }) => ({
      id,
      digest: decodeCommand(integrity.clusterId, body).digest,
    }));
    for (const { id, digest } of pending.filter(({ digest }) => parked.has(digest))) {
      this.insert.run(fromHex(digest), id);
      bodies.settle(id);
    }
    for (const pick of picks) rule.unpark(pick);
  }

  bodyId(digest: Hex): number | undefined {
    return this.select.get(fromHex(digest));
  }
}
