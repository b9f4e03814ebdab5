// What it takes to compute the state again, outside any turn.
import type { StateEntry } from '../execution/application.js';
import type { Store } from './store.js';
import type { ProposerRow } from './tally.js';

const SLICE_BYTES = 2 ** 26;

export function resetProposers(
  { database, tally }: Store,
  position: number,
  rows: Iterable<ProposerRow>,
): void {
  database.exec('DELETE FROM proposers');
  const insert = database.prepare('INSERT INTO proposers VALUES (?, ?)');
  for (const { proposer, sequence } of rows) insert.run(proposer, sequence);
  tally.setFolded(position);
}

/** In key order. Nothing may be written meanwhile. */
export const stateEntries = ({ database }: Pick<Store, 'database'>): Iterable<StateEntry> =>
  database.prepare<[], StateEntry>('SELECT key, value FROM application_state ORDER BY key').iterate();

/** Deletes every other snapshot, with what a scan has saved and a join has staged. */
export function keepOnlySnapshots({ database }: Store, ids: readonly number[]): void {
  database
    .prepare('DELETE FROM snapshots WHERE id NOT IN (SELECT value FROM json_each(?))')
    .run(JSON.stringify(ids));
  database.exec(`
    DELETE FROM snapshot_undo; DELETE FROM snapshot_chunks WHERE snapshot NOT IN (SELECT id FROM snapshots);
    DELETE FROM staged_state; DELETE FROM staged_proposers; DELETE FROM staged_records;
  `);
}

export function sweepBelowFloor({ sweeper, floor }: Store): void {
  while (!sweeper.sweepHistory(floor, true, SLICE_BYTES));
}
