// The way back for a database whose results are disputed.
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { hashResults } from '../../sdk/protocol/results.js';
import { decodeRecord, envelopeIn } from '../../sdk/protocol/sealing/record.js';
import type { Identity } from '../context/context.js';
import type { CommandRunner } from '../execution/ports.js';
import { resultsOf } from '../execution/results-of.js';
import { disputeOf, setDispute } from '../storage/dispute.js';
import type { Store } from '../storage/store.js';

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
  const disputedFrom = disputeOf(store.meta)?.first ?? Number.POSITIVE_INFINITY;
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
      const { position, body } = commitment;
      // Read ahead, because a row is checked against the stored chain value before it.
      next = read(position + 1);
      // A verdict does not depend on the application.
      const verdict = envelopeIn(cluster, requestsOf(body)) && decodeRecord(commitment.results);
      const results = resultsOf(cluster, runner, { ...commitment, verdict, readBody: () => body });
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
    checkpoints.save({ ...checkpoint, signatures: [{ replica: self, signature }] }, false);
  }
  setDispute(store.meta, undefined);
  store.sync();
  return changedFrom;
}
