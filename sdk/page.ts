// Checks one page of a subscription.
import { type Hex, toHex } from './protocol/bytes.js';
import type { Cluster } from './protocol/cluster.js';
import { type Command, decodeCommand, requestsOf } from './protocol/command.js';
import { chainHash } from './protocol/commitment.js';
import { FormatError } from './protocol/errors.js';
import type { Page } from './protocol/frames.js';
import { rootFromProof } from './protocol/merkle.js';
import { hashResults } from './protocol/results.js';
import { primitives } from './protocol/sealing/primitives.js';
import { contentOf } from './protocol/sealing/record.js';
import { signaturesOf } from './signatures.js';
import type { Commitment } from './types.js';

type Hashed = Page['commitments'][number] & { position: number; command: Command; chain: Hex };

/** Hashes the page from its bytes up. No digest or chain value is taken from the replica. */
function chainUp(cluster: Cluster, page: Page): Hashed[] {
  let chain = page.previous;
  return page.commitments.map(({ path, timestamp, results, body }, offset) => {
    const position = page.first + offset;
    const command = decodeCommand(cluster.id, body);
    const { digest } = command;
    chain = chainHash(chain, { position, digest, path, timestamp, resultsHash: hashResults(results) });
    return { path, timestamp, results, body, position, command, chain };
  });
}

/** Only for what is proven: an empty request takes 4 bytes in a page, and over 100 here. */
function expand(
  cluster: Cluster,
  { path, timestamp, results, body, position, command, chain }: Hashed,
): Commitment {
  const { digest, proposer, sequence } = command;
  const {
    requests,
    results: decoded,
    sealed,
  } = contentOf(primitives, cluster, command, requestsOf(body), results);
  const commitment: Commitment = {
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
  if (!sealed) return commitment;
  const { verdict, seed, envelope } = sealed;
  commitment.sealed = seed ? { verdict, seed: toHex(seed), envelope } : { verdict, envelope };
  return commitment;
}

/** The commitments from `first` on, or undefined unless f+1 replicas have signed exactly those. */
export async function verifyPage(
  cluster: Cluster,
  page: Page,
  first: number,
): Promise<Commitment[] | undefined> {
  if (page.first !== first) return undefined;
  let commitments: Hashed[];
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
  return signatures.isComplete ? commitments.map((hashed) => expand(cluster, hashed)) : undefined;
}
