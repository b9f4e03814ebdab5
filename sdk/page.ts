// Checks one page of a subscription.
import { equalBytes, type Hex, toHex } from './protocol/bytes.js';
import type { Cluster } from './protocol/cluster.js';
import { type Command, decodeCommand, requestsOf } from './protocol/command.js';
import { chainHash } from './protocol/commitment.js';
import { type Epoch, placeOf } from './protocol/epochs/epoch.js';
import type { Epochs } from './protocol/epochs/epochs.js';
import { decodeSwitch, resultsOfSwitch, signedPlan } from './protocol/epochs/switch.js';
import { FormatError } from './protocol/errors.js';
import type { Page } from './protocol/frames.js';
import { rootFromProof } from './protocol/merkle.js';
import { hashResults } from './protocol/results.js';
import { primitives } from './protocol/sealing/primitives.js';
import { contentOf } from './protocol/sealing/record.js';
import { signaturesOf, verifyNow } from './signatures.js';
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

/** Whether this is the switch that ended the epoch. */
function ends(epoch: Epoch, { command, body, results }: Hashed): boolean {
  if (command.requestCount > 1 || placeOf(epoch, command.proposer) < 0) return false;
  try {
    const change = decodeSwitch(requestsOf(body)[0] as Uint8Array);
    return equalBytes(results, resultsOfSwitch(change.epochId)) && !!signedPlan(change, epoch, verifyNow);
  } catch (error) {
    if (error instanceof FormatError) return false;
    throw error;
  }
}

async function verify(epochs: Epochs, page: Page): Promise<Commitment[] | undefined> {
  const commitments = chainUp(epochs.first, page);
  const last = commitments.at(-1);
  const { checkpoint, proof } = page;
  const root = last && rootFromProof(last.chain, last.position - checkpoint.first, checkpoint.count, proof);
  if (root !== checkpoint.root) return undefined;
  const signatures = signaturesOf(epochs.at(checkpoint.first), checkpoint);
  await signatures.offer(page.signatures);
  if (!signatures.isComplete) return undefined;
  // An honest replica sends a link before its switch. Without the link, what follows would be read by the old terms.
  const { newest } = epochs;
  if (commitments.some((hashed) => hashed.position > newest.after && ends(newest, hashed))) return undefined;
  return commitments.map((hashed) => expand(epochs.at(hashed.position), hashed));
}

/** The commitments from `first` on, or undefined unless f+1 members of the last one's epoch have signed exactly those. */
export async function verifyPage(
  epochs: Epochs,
  page: Page,
  first: number,
): Promise<Commitment[] | undefined> {
  try {
    return page.first === first ? await verify(epochs, page) : undefined;
  } catch (error) {
    if (error instanceof FormatError) return undefined;
    throw error;
  }
}
