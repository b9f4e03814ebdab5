// Checks one page of a subscription.
import type { Cluster } from './protocol/cluster.js';
import { decodeCommand, requestsOf } from './protocol/command.js';
import { chainHash } from './protocol/commitment.js';
import { FormatError } from './protocol/errors.js';
import type { Page } from './protocol/frames.js';
import { rootFromProof } from './protocol/merkle.js';
import { decodeResults, hashResults } from './protocol/results.js';
import { signaturesOf } from './signatures.js';
import type { Commitment } from './types.js';

/** Hashes the page from its bytes up. No digest or chain value is taken from the replica. */
function chainUp(cluster: Cluster, page: Page): Commitment[] {
  let chain = page.previous;
  return page.commitments.map(({ path, timestamp, results, body }, offset) => {
    const position = page.first + offset;
    const { digest, proposer, sequence, requestCount } = decodeCommand(cluster.id, body);
    chain = chainHash(chain, { position, digest, path, timestamp, resultsHash: hashResults(results) });
    const requests = requestsOf(body);
    const decoded = decodeResults(results, requestCount);
    return {
      position,
      digest,
      proposer,
      sequence,
      requests,
      results: decoded.map(({ value }) => value),
      refused: results.length === 0 ? [] : decoded.flatMap(({ refused }, index) => (refused ? [index] : [])),
      path,
      timestamp,
      chain,
    };
  });
}

/** The commitments from `first` on, or undefined unless f+1 replicas have signed exactly those. */
export async function verifyPage(
  cluster: Cluster,
  page: Page,
  first: number,
): Promise<Commitment[] | undefined> {
  if (page.first !== first) return undefined;
  let commitments: Commitment[];
  try {
    commitments = chainUp(cluster, page);
  } catch (error) {
    if (error instanceof FormatError) return undefined;
    throw error;
  }
  const last = commitments.at(-1);
  const { checkpoint, proof } = page;
  const root = last && rootFromProof(last.chain, last.position - checkpoint.first, checkpoint.count, proof);
  if (root !== checkpoint.root) return undefined;
  const signatures = signaturesOf(cluster, checkpoint);
  await signatures.offer(page.signatures);
  return signatures.isComplete ? commitments : undefined;
}
