// Where a replay of a pruned history starts: at a snapshot that lies on it, and that f+1 members have signed.
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { unlessDamaged } from '../context/damage.js';
import { type Header, SECTION } from '../snapshots/format.js';
import { isVouched } from '../snapshots/signers.js';
import { Snapshot } from '../snapshots/snapshot.js';
import type { ApplicationStateTable } from '../storage/application-state.js';
import type { CommitmentTable } from '../storage/commitments.js';
import { comparePoints, type Floor } from '../storage/floor.js';
import { ifReadable } from '../storage/integrity.js';
import type { SnapshotTables } from '../storage/snapshots.js';

interface History {
  readonly commitments: Pick<CommitmentTable, 'at'>;
  readonly floor: Floor;
}

export function liesOnHistory(header: Header, { commitments, floor }: History): boolean {
  const there = header.position === floor.position ? floor : commitments.at(header.position);
  return (
    comparePoints(header, floor) >= 0 && there?.chain === header.chain && there.timestamp === header.timestamp
  );
}

/** Oldest first, and without those whose manifest cannot be read. */
export const wholeSnapshots = (tables: SnapshotTables): Snapshot[] =>
  tables
    .all()
    .filter(({ stage, manifest }) => manifest !== null && (stage === 'whole' || stage === 'kept'))
    .flatMap((row) => ifReadable(() => new Snapshot(tables, row)) ?? []);

const hasEveryChunk = (snapshot: Snapshot): boolean =>
  snapshot.chunks.every((_, number) => unlessDamaged(() => snapshot.chunk(number)));

/**
 * The oldest snapshot that is sound and suits the caller. One that only this replica has signed could hold the very
 * fault that a replay is to mend, and in someone else's database it could hold anything.
 */
export function startingPoint(
  history: History & { readonly snapshots: SnapshotTables },
  epochs: Epochs,
  suits: (header: Header) => boolean,
): Snapshot | undefined {
  return wholeSnapshots(history.snapshots).find(
    (snapshot) =>
      suits(snapshot.header) &&
      isVouched(epochs.get(snapshot.header.epoch), snapshot.signedName) &&
      unlessDamaged(() => liesOnHistory(snapshot.header, history)) &&
      hasEveryChunk(snapshot),
  );
}

/** Without a snapshot, it is the state before position 1. */
export function loadState(state: ApplicationStateTable, snapshot: Snapshot | undefined): void {
  state.clear();
  for (const { key, value } of snapshot?.rows(SECTION.state) ?? []) state.put(key, value);
}
