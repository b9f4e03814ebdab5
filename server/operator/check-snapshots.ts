// Holds a copy's snapshots against their hashes, their signatures and its history.
import { decode } from '../../sdk/protocol/codec.js';
import { DamageError } from '../context/damage.js';
import { liesOnHistory } from '../node/starting-point.js';
import { readHeader } from '../snapshots/format.js';
import { signersOf } from '../snapshots/signers.js';
import { Snapshot } from '../snapshots/snapshot.js';
import { CommitmentTable } from '../storage/commitments.js';
import { type Database, hasTable } from '../storage/database.js';
import type { Integrity } from '../storage/integrity.js';
import { SnapshotTables } from '../storage/snapshots.js';

function isSigned({ header, signedName }: Snapshot, { epochs }: Integrity): boolean {
  const epoch = epochs?.get(header.epoch);
  return (
    !epochs || (epoch !== undefined && signersOf(epoch, signedName).length === signedName.signatures.length)
  );
}

/** Of one that is still being taken or fetched, it checks the chunks that are there. Throws a DamageError. */
export function checkSnapshots(database: Database, integrity: Integrity): void {
  if (!hasTable(database, 'snapshots')) return;
  const tables = new SnapshotTables(database, integrity);
  const history = { commitments: new CommitmentTable(database, integrity), floor: integrity.floor };
  for (const row of tables.all()) {
    const header = integrity.checked('a snapshot', () => decode(row.header, readHeader));
    const what = `the snapshot of position ${header.position}`;
    const stored = tables.chunkNames(row.id);
    const snapshot =
      row.stage === 'scanning'
        ? undefined
        : integrity.checked(what, () => row.manifest !== null && new Snapshot(tables, row));
    const isJoining = row.stage === 'joining';
    if (snapshot && !isSigned(snapshot, integrity)) throw new DamageError(what);
    if (!isJoining && !liesOnHistory(snapshot?.header ?? header, history)) throw new DamageError(what);
    for (const [number, { hash }] of snapshot?.chunks.entries() ?? stored)
      if (!isJoining || stored.has(number)) tables.chunk(row.id, number, hash);
  }
}
