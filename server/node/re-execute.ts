// The way back for a database whose results or state are disputed.
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { hashResults } from '../../sdk/protocol/results.js';
import { LEARNER } from '../context/context.js';
import { DamageError } from '../context/damage.js';
import { RECOVERY_CAUTION } from '../context/remedies.js';
import { type Seat, seatIn } from '../epochs/equipment.js';
import type { Snapshot } from '../snapshots/snapshot.js';
import { clearDisputes, disputeOf } from '../storage/dispute.js';
import type { Store } from '../storage/store.js';
import type { NodeEquipment } from './equipment.js';
import { type Replay, replayIn } from './replay.js';
import { RewoundSnapshots } from './rewound-snapshots.js';
import { startingPoint } from './starting-point.js';

interface Fitted extends Seat {
  cluster: Epoch;
  replay: Replay;
}

export interface ReExecuted {
  /** The position of the snapshot that it started from, or 0. */
  after: number;
  /** The start of the first checkpoint that changed. */
  changedFrom: number | undefined;
  /** The positions of the snapshots that it dropped, as the replay did not bear them out. */
  dropped: number[];
}

const lacksFor = (cluster: Epoch, equipment: NodeEquipment): string | undefined =>
  equipment.lacks(cluster, { ...seatIn(cluster, equipment), self: LEARNER });

function fit(cluster: Epoch, equipment: NodeEquipment): Fitted {
  const seat = seatIn(cluster, equipment);
  const lacks = lacksFor(cluster, equipment);
  if (lacks) throw new PhalanxError('not-equipped', `cannot run epoch ${cluster.epoch} again: ${lacks}`);
  return { ...seat, cluster, replay: replayIn(cluster, equipment.runnerOf(cluster)) };
}

/** Undefined if the history is whole. A later snapshot may do without code that an earlier one needs. */
function startOf(
  store: Store,
  epochs: Epochs,
  equipment: NodeEquipment,
  disputedFrom: number,
): Snapshot | undefined {
  if (store.floor.position === 0) return undefined;
  const lacking = epochs.all.slice(0, store.epoch + 1).findLastIndex((epoch) => lacksFor(epoch, equipment));
  const start =
    startingPoint(store, epochs, ({ epoch, position }) => position < disputedFrom && epoch > lacking) ??
    startingPoint(store, epochs, ({ position }) => position < disputedFrom);
  if (start) return start;
  const before = Number.isFinite(disputedFrom) ? ` from before position ${disputedFrom}` : '';
  throw new PhalanxError(
    'pruned',
    `the history up to position ${store.floor.position} is pruned, and there is no sound snapshot${before} that f+1 members have signed`,
    {
      remedy: `Nothing was changed. Restore a backup, or move the database aside and start with --recover. ${RECOVERY_CAUTION}`,
    },
  );
}

/**
 * Runs the stored order through the application again, in one transaction. The order does not depend on results,
 * so logs, votes and decisions stay, and any number of replicas may do this at once.
 */
export function reExecute(store: Store, epochs: Epochs, equipment: NodeEquipment): ReExecuted {
  const { commitments, checkpoints } = store;
  const disputedFrom = disputeOf(store.meta)?.first ?? Number.POSITIVE_INFINITY;
  const provenBefore = Math.min(disputedFrom, checkpoints.firstIncomplete() ?? disputedFrom);
  const read = (position: number) => commitments.page(position, 1, 1)[0];
  let changedFrom: number | undefined;
  const start = startOf(store, epochs, equipment, disputedFrom);
  const after = start?.header.position ?? 0;
  let previous = start?.header.chain ?? ZERO_HASH;
  store.begin();
  const snapshots = new RewoundSnapshots(store, start);
  snapshots.reach(after, previous);
  let next = read(after + 1);
  let fitted: Fitted | undefined;
  for (let old = checkpoints.covering(after + 1); old; old = checkpoints.covering(old.first + old.count)) {
    const { first, count } = old;
    const chains: string[] = [];
    if (fitted?.cluster !== epochs.at(first)) fitted = fit(epochs.at(first), equipment);
    const { cluster, self, key, replay } = fitted;
    while (next && next.position < first + count) {
      const commitment = next;
      const { position } = commitment;
      // Read ahead, because a row is checked against the stored chain value before it.
      next = read(position + 1);
      const results = replay(commitment);
      previous = chainHash(previous, { ...commitment, resultsHash: hashResults(results) });
      if (previous !== commitment.chain) commitments.replaceResults(position, results, previous);
      const grownBytes = results.length - commitment.results.length;
      if (grownBytes !== 0 && cluster.epoch === store.epoch) store.tally.reweigh(position, grownBytes);
      chains.push(previous);
    }
    snapshots.reach(first + count - 1, previous);
    const checkpoint = { first, count, root: new MerkleTree(chains).root };
    if (checkpoint.root === old.root) continue;
    if (first < provenBefore) {
      throw new PhalanxError(
        'wrong-application',
        `the application gives other results by position ${first + count - 1}, which has a receipt that nobody disputes`,
        { remedy: 'Nothing was changed. Give an application that keeps the results of old positions.' },
      );
    }
    changedFrom ??= first;
    const signature = key.sign(checkpointStatement(cluster.id, checkpoint));
    checkpoints.save({ ...checkpoint, signatures: self < 0 ? [] : [{ replica: self, signature }] }, false);
  }
  if (next) throw new DamageError(`the checkpoint of position ${next.position}`);
  const dropped = snapshots.finish();
  clearDisputes(store.meta);
  store.sync();
  return { after, changedFrom, dropped };
}

export function describeReExecution({ after, changedFrom, dropped }: ReExecuted): string {
  const from = after > 0 ? ` from the snapshot of position ${after}, as the start is pruned` : '';
  const results = changedFrom ? `results changed from position ${changedFrom}` : 'no result changed';
  const snapshots = dropped.map(
    (position) => `. The snapshot of position ${position} is not borne out, and is dropped`,
  );
  return `ran the history again${from}: ${results}${snapshots.join('')}`;
}
