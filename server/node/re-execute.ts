// The way back for a database whose results are disputed.
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { hashResults } from '../../sdk/protocol/results.js';
import { LEARNER } from '../context/context.js';
import { type Seat, seatIn } from '../epochs/equipment.js';
import { disputeOf, setDispute } from '../storage/dispute.js';
import type { Store } from '../storage/store.js';
import type { NodeEquipment } from './equipment.js';
import { type Replay, replayIn } from './replay.js';

interface Fitted extends Seat {
  cluster: Epoch;
  replay: Replay;
}

function fit(cluster: Epoch, equipment: NodeEquipment): Fitted {
  const seat = seatIn(cluster, equipment);
  const lacks = equipment.lacks(cluster, { ...seat, self: LEARNER });
  if (lacks) throw new PhalanxError('not-equipped', `cannot run epoch ${cluster.epoch} again: ${lacks}`);
  return { ...seat, cluster, replay: replayIn(cluster, equipment.runnerOf(cluster)) };
}

/**
 * Runs the stored order through the application again, in one transaction. The order does not depend on results,
 * so logs, votes and decisions stay, and any number of replicas may do this at once. Returns the start of the
 * first checkpoint that changed.
 */
export function reExecute(store: Store, epochs: Epochs, equipment: NodeEquipment): number | undefined {
  const { commitments, checkpoints } = store;
  const disputedFrom = disputeOf(store.meta)?.first ?? Number.POSITIVE_INFINITY;
  const provenBefore = Math.min(disputedFrom, checkpoints.firstIncomplete() ?? disputedFrom);
  const read = (position: number) => commitments.page(position, 1, 1)[0];
  let changedFrom: number | undefined;
  let previous = ZERO_HASH;
  store.begin();
  store.applicationState.clear();
  store.snapshots.dropAll();
  let next = read(1);
  let fitted = fit(epochs.at(1), equipment);
  for (let old = checkpoints.covering(1); old; old = checkpoints.covering(old.first + old.count)) {
    const { first, count } = old;
    const chains: string[] = [];
    if (first === epochs.at(first).after + 1) fitted = fit(epochs.at(first), equipment);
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
  setDispute(store.meta, undefined);
  store.sync();
  return changedFrom;
}
