// What a restart after a disaster does to a private copy of a database.
import { createHash } from 'node:crypto';
import type { Hex } from '../../sdk/protocol/bytes.js';
import { Writer } from '../../sdk/protocol/codec.js';
import { type Database, openDatabase } from './database.js';
import { heightBase, placeBase } from './epoch-keys.js';
import { stateEntries, sweepBelowFloor } from './rewind.js';
import { IN_MEMORY, type Store } from './store.js';

/**
 * Leaves only the history from the floor up to a position, which the order-batch at this height of this epoch released.
 * The state, the proposers and the snapshots must then be computed again.
 */
export function truncate(store: Store, epoch: number, height: number, position: number): void {
  const [last, later] = [Math.trunc(position), Math.trunc(epoch) + 1];
  store.abandonedPicks.takeParked(store);
  // No check covers a row below the floor, and it would still use up its slot.
  store.database.prepare('DELETE FROM commitments WHERE position <= ?').run(store.floor.position);
  sweepBelowFloor(store);
  store.database.exec(`
    INSERT OR IGNORE INTO abandoned_picks
      SELECT digest, command FROM commitments WHERE position > ${last} AND picked_at <= ${Math.trunc(height)};
    DELETE FROM outbox; DELETE FROM fates; DELETE FROM idempotency_keys;
    DELETE FROM pending; DELETE FROM parked; DELETE FROM plans; DELETE FROM engine_state;
    DELETE FROM meta WHERE key NOT IN ('owner', 'epoch', 'floor');
    DELETE FROM commitments WHERE position > ${last};
    DELETE FROM checkpoints WHERE first > ${last};
    DELETE FROM evidence WHERE position > ${last};
    DELETE FROM commands WHERE id NOT IN (SELECT command FROM commitments UNION SELECT command FROM abandoned_picks);
    DELETE FROM links WHERE epoch >= ${later};
    DELETE FROM cuts WHERE epoch >= ${later - 1};
    DELETE FROM cursors WHERE height > ${heightBase(epoch)} + ${Math.trunc(height)};
    DELETE FROM decisions WHERE height >= ${heightBase(later)};
    DELETE FROM logs WHERE certified = 0 OR author >= ${placeBase(later)};
    DELETE FROM conflicts WHERE replica >= ${placeBase(later)};
  `);
}

export function stateDigest(database: Database): Hex {
  const hash = createHash('sha256').update('phalanx/state/v1');
  for (const { key, value } of stateEntries({ database }))
    hash.update(new Writer().bytes(key).bytes(value).finish());
  return hash.digest('hex');
}

/** A database from someone else must hold no trigger or view of theirs. */
export function hasOwnSchema(database: Database): boolean {
  const schemaOf = (of: Database): string =>
    JSON.stringify(
      of
        .prepare("SELECT type, name, iif(type = 'trigger', sql, '') FROM sqlite_schema ORDER BY name")
        .raw()
        .all(),
    );
  const fresh = openDatabase(IN_MEMORY);
  try {
    return schemaOf(fresh) === schemaOf(database);
  } finally {
    fresh.close();
  }
}
