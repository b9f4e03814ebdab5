// A database whose results are disputed: the mark that keeps it from being served, and the way back.
import { NO_BYTES, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { hashResults } from '../../sdk/protocol/results.js';
import type { Identity } from '../context/context.js';
import { type Dispute, DivergedError } from '../execution/divergence.js';
import type { CommandRunner } from '../execution/ports.js';
import type { Store } from '../storage/store.js';

const DIVERGED_KEY = 'diverged';

function disputeOf(store: Store): Dispute | undefined {
  const stored = store.meta.get(DIVERGED_KEY);
  return stored && JSON.parse(Buffer.from(stored).toString());
}

/** The turn that stopped the replica is half done, so its writes are dropped first. */
export function markDiverged(store: Store, { dispute }: DivergedError): void {
  store.rollBack();
  store.meta.set(DIVERGED_KEY, Buffer.from(JSON.stringify(dispute)));
}

export function refuseDiverged(store: Store): void {
  const dispute = disputeOf(store);
  if (dispute) throw new DivergedError(dispute);
}

/**
 * Runs the stored order through the application again, in one transaction. The order does not depend on results,
 * so logs, votes and decisions stay, and any number of replicas may do this at once. Returns the start of the
 * first checkpoint that changed.
 */
export function reExecute(
  store: Store,
  { cluster, self, key }: Pick<Identity, 'cluster' | 'self' | 'key'>,
  runner: CommandRunner | undefined,
): number | undefined {
  const { commitments, checkpoints } = store;
  const disputedFrom = disputeOf(store)?.first ?? Number.POSITIVE_INFINITY;
  const provenBefore = Math.min(disputedFrom, checkpoints.firstIncomplete() ?? disputedFrom);
  const read = (position: number) => commitments.page(position, 1, 1)[0];
  let changedFrom: number | undefined;
  let previous = ZERO_HASH;
  store.begin();
  store.applicationState.clear();
  let next = read(1);
  for (let old = checkpoints.covering(1); old; old = checkpoints.covering(old.first + old.count)) {
    const { first, count } = old;
    const chains: string[] = [];
    while (next && next.position < first + count) {
      const commitment = next;
      const { proposer, position, timestamp, body } = commitment;
      // Read ahead, because a row is checked against the stored chain value before it.
      next = read(position + 1);
      const results = runner?.run(requestsOf(body), { proposer, position, timestamp }) ?? NO_BYTES;
      previous = chainHash(previous, { ...commitment, resultsHash: hashResults(results) });
      if (previous !== commitment.chain) commitments.replaceResults(position, results, previous);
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
    const isComplete = faultsTolerated(cluster.replicas.length) === 0;
    checkpoints.save({ ...checkpoint, signatures: [{ replica: self, signature }] }, isComplete);
  }
  store.meta.delete(DIVERGED_KEY);
  store.sync();
  return changedFrom;
}
