// Checks a receipt, and the commitment that it stands for, with nothing but the cluster file.

import * as z from 'zod/mini';
import { refuseNearMisses } from './option-names.js';
import { equalBytes, fromBase64, fromHex, utf8 } from './protocol/bytes.js';
import { checkReceiptIn } from './protocol/check-receipt.js';
import { faultsTolerated, sealingOf } from './protocol/cluster.js';
import { Writer } from './protocol/codec.js';
import { buildCommand } from './protocol/command.js';
import { chainHash, PATHS } from './protocol/commitment.js';
import { choiceField, hexField, integerField, parseDocument } from './protocol/documents.js';
import { Epochs } from './protocol/epochs/epochs.js';
import { VerificationError } from './protocol/errors.js';
import { type Receipt, receiptSchema } from './protocol/receipt.js';
import { encodeResults, hashResults, type Result } from './protocol/results.js';
import { unwrap } from './protocol/sealing/envelope.js';
import { primitives } from './protocol/sealing/primitives.js';
import { contentOf, encodeRecord, envelopeIn, VERDICTS, type Verdict } from './protocol/sealing/record.js';
import { verifyNow } from './signatures.js';

/** How strings stand for bytes in the HTTP API's JSON. */
export type Encoding = 'base64' | 'utf8';

type BytesField = string | Uint8Array | { base64: string };

const isBytesField = (value: unknown): boolean =>
  typeof value === 'string' ||
  value instanceof Uint8Array ||
  (typeof (value as { base64?: unknown } | null)?.base64 === 'string' &&
    Object.keys(value as object).length === 1);

export const bytesField = z.custom<BytesField>(isBytesField, 'expected a string, bytes or {"base64": "…"}');

const verdictShape = { verdict: choiceField(VERDICTS), seed: z.optional(hexField(32)) };
const seedFitsVerdict = z.refine<{ verdict: string; seed?: string }>(
  ({ verdict, seed }) => (verdict === 'open') === (seed !== undefined),
  'expected a seed with the verdict "open", and with no other',
);

/** The `sealed` of an answer. A commitment's has the envelope too. */
export const verdictField = z.object(verdictShape).check(seedFitsVerdict);
export type ShownVerdict = z.output<typeof verdictField>;

export const commitmentSchema = z.object({
  position: integerField(1),
  digest: hexField(32),
  proposer: hexField(32),
  sequence: integerField(1),
  requests: z.array(bytesField),
  results: z.array(bytesField),
  refused: z.array(integerField(0)),
  sealed: z.optional(z.object({ ...verdictShape, envelope: z.array(bytesField) }).check(seedFitsVerdict)),
  path: choiceField(PATHS),
  timestamp: integerField(0),
  chain: hexField(32),
});
export type ShownCommitment = z.output<typeof commitmentSchema>;

/** One spelling for each value: the bits that padding leaves over must be zero. */
const BASE64 = /^[A-Za-z0-9+/]*(?:[AEIMQUYcgkosw048]=|[AQgw]==)?$/;
export const isBase64 = (text: string): boolean => text.length % 4 === 0 && BASE64.test(text);

export const encodingRemedy = (encoding: Encoding): string | undefined =>
  encoding === 'base64' ? 'If it was fetched with encoding=utf8, give that encoding here too.' : undefined;

/** The encoding is never guessed: "aGk=" is a request of four bytes in one, and of two in the other. */
export function bytesOf(shown: BytesField, encoding: Encoding): Uint8Array {
  if (shown instanceof Uint8Array) return shown;
  if (typeof shown !== 'string') return bytesOf(shown.base64, 'base64');
  if (encoding === 'utf8' && !/\p{Surrogate}/u.test(shown)) return utf8(shown);
  if (encoding === 'base64' && isBase64(shown)) return fromBase64(shown);
  throw new VerificationError(`a request or result is not ${encoding}`, { remedy: encodingRemedy(encoding) });
}

const lacksEpoch = (sign: string, { newest }: Epochs, cause?: unknown): VerificationError =>
  new VerificationError(
    `${sign}: if the receipt is genuine, it is of an epoch that the cluster file lacks, whose last is epoch ${newest.epoch}`,
    { remedy: 'Bring the cluster file up to date with "phalanx epoch export", and try again.', cause },
  );

class AbandonedError extends VerificationError {
  override readonly code = 'abandoned';
}

/** Throws if the members before a restart signed the receipt, for a position that the restart did not keep. */
function refuseAbandoned(receipt: Receipt, epochs: Epochs): void {
  for (const { epoch, restart, previous, after } of epochs.all) {
    if (!restart || !previous || receipt.position <= after) continue;
    try {
      checkReceiptIn(previous, receipt, verifyNow);
    } catch (error) {
      if (error instanceof VerificationError) continue;
      throw error;
    }
    throw new AbandonedError(
      `the members of epoch ${previous.epoch} signed position ${receipt.position}, but it was abandoned: epoch ${epoch} restarted the cluster after position ${after}`,
      { remedy: 'What the command did is undone. Send its requests again if they are still wanted.' },
    );
  }
}

/** Only the members of the position's epoch count. A receipt does not name its epoch, so its signers must tell. */
export function checkReceipt(receipt: Receipt, epochs: Epochs): void {
  const epoch = epochs.at(receipt.position);
  try {
    checkReceiptIn(epoch, receipt, verifyNow);
  } catch (cause) {
    if (!(cause instanceof VerificationError) || receipt.cluster !== epoch.id) throw cause;
    refuseAbandoned(receipt, epochs);
    const { signatures, position } = receipt;
    const outsider = signatures.find(({ replica }) => !epoch.numbers.includes(replica))?.replica;
    const isNewest = epoch === epochs.newest;
    if (outsider === undefined) {
      // A smaller cluster needs fewer signatures, and the smallest needs two.
      const isShort = signatures.length > 1 && signatures.length <= faultsTolerated(epoch.replicas.length);
      throw isNewest && isShort ? lacksEpoch(cause.message, epochs, cause) : cause;
    }
    if (isNewest && !epochs.all.some(({ numbers }) => numbers.includes(outsider)))
      throw lacksEpoch(`replica ${outsider} is unknown`, epochs, cause);
    throw new VerificationError(
      `replica ${outsider} is no member of epoch ${epoch.epoch}, so it cannot vouch for position ${position}`,
      { cause },
    );
  }
}

/** The same members may have signed in a later epoch, whose terms then show only in a sealed command. */
function checkSealingIsKnown(epochs: Epochs, shown: ShownCommitment, signed: Uint8Array[]): void {
  const epoch = epochs.at(shown.position);
  const envelope = epoch === epochs.newest && shown.sealed ? unwrap(signed) : undefined;
  if (!envelope) return;
  if (sealingOf(epoch) === 'off')
    throw lacksEpoch('the command is shown as sealed, and sealing is off', epochs);
  const named = new Writer().u64(epoch.epoch).finish();
  if (shown.sealed?.verdict === 'open' && !equalBytes(envelope.subarray(0, named.length), named))
    throw lacksEpoch('the command was opened, and is sealed for another epoch', epochs);
}

/** What the chain records of these results. A sealed command's record holds its seed too. */
export function recordOf(results: readonly Result[], sealed: ShownVerdict | undefined): Uint8Array {
  const encoded = encodeResults(results);
  if (!sealed) return encoded;
  const { verdict, seed } = sealed;
  if (!seed && results.length > 0)
    throw new VerificationError(`a command whose verdict is ${verdict} has no results`);
  return encodeRecord({ verdict, seed: seed && fromHex(seed) } as Verdict, encoded);
}

/** Returns the results, once they are known to be the receipt's. */
export function checkResults(
  receipt: Receipt,
  shown: Pick<ShownCommitment, 'results' | 'refused'> & { sealed?: ShownVerdict },
  encoding: Encoding,
): Result[] {
  const refused = new Set(shown.refused);
  const results = shown.results.map((value, index) => ({
    refused: refused.has(index),
    value: bytesOf(value, encoding),
  }));
  const isExact = results.filter((result) => result.refused).length === shown.refused.length;
  if (isExact && hashResults(recordOf(results, shown.sealed)) === receipt.resultsHash) return results;
  throw new VerificationError('the results are not those of the receipt', {
    remedy: encodingRemedy(encoding),
  });
}

const sameRequests = (a: Uint8Array[], b: Uint8Array[]): boolean =>
  a.length === b.length && a.every((request, i) => equalBytes(request, b[i] as Uint8Array));

/** Returns the results, once all of the commitment is known to be the receipt's. */
export function checkCommitment(
  receipt: Receipt,
  epochs: Epochs,
  shown: ShownCommitment,
  encoding: Encoding,
): Result[] {
  const epoch = epochs.at(receipt.position);
  const proven = { ...receipt, chain: chainHash(receipt.previous, receipt) };
  for (const field of ['position', 'digest', 'path', 'timestamp', 'chain'] as const) {
    if (shown[field] === proven[field]) continue;
    throw new VerificationError(
      `the commitment's ${field} is ${shown[field]}, and the receipt's is ${proven[field]}`,
    );
  }
  const requests = shown.requests.map((request) => bytesOf(request, encoding));
  const signed = shown.sealed?.envelope.map((piece) => bytesOf(piece, 'base64')) ?? requests;
  if (buildCommand(receipt.cluster, shown, signed).digest !== receipt.digest) {
    throw new VerificationError(
      `the commitment's proposer, sequence and ${shown.sealed ? 'envelope' : 'requests'} do not hash to its digest`,
      {
        remedy: shown.sealed ? undefined : encodingRemedy(encoding),
      },
    );
  }
  checkSealingIsKnown(epochs, shown, signed);
  // Or a replica could hide requests, by showing their envelope as if the application had got that.
  const isSealed = envelopeIn(epoch, signed) !== undefined;
  if (isSealed !== (shown.sealed !== undefined))
    throw new VerificationError(
      `the command is ${isSealed ? 'sealed' : 'plain'}, and the commitment says otherwise`,
    );
  if (shown.results.length !== requests.length)
    throw new VerificationError('the commitment must have one result for each request');
  const results = checkResults(receipt, shown, encoding);
  if (!isSealed) return results;
  const opened = contentOf(primitives, epoch, shown, signed, recordOf(results, shown.sealed));
  if (sameRequests(opened.requests, requests)) return results;
  throw new VerificationError("the commitment's requests are not those in its envelope", {
    remedy: encodingRemedy(encoding),
  });
}

let lastRead: { content: string | Uint8Array; epochs: Epochs } | undefined;

/** Checking a file's keys and links takes milliseconds each, and callers pass the same file again and again. */
function epochsIn(file: unknown): Epochs {
  const content =
    file instanceof Uint8Array
      ? new Uint8Array(file)
      : typeof file === 'string'
        ? file
        : (JSON.stringify(file) ?? '');
  const last = lastRead?.content;
  const isSame =
    last instanceof Uint8Array && content instanceof Uint8Array
      ? equalBytes(last, content)
      : last === content;
  if (!lastRead || !isSame) lastRead = { content, epochs: Epochs.parse(file, verifyNow) };
  return lastRead.epochs;
}

/**
 * Checks a receipt offline, and returns it. It throws a VerificationError if the receipt proves nothing, and a
 * FormatError if it is no receipt. Each argument may be a parsed value, JSON text, or a file's bytes. The cluster
 * file may be the first or one with links, and must reach the receipt's epoch if the signers have changed.
 *
 * With a commitment, from `subscribe` or the HTTP API, it also proves each request and result. Give
 * `encoding: 'utf8'` if the API was asked for that.
 *
 * @example
 * const { position } = verifyReceipt(receipt, await readFile('cluster.json'));
 */
export function verifyReceipt(
  receipt: object | string,
  cluster: object | string,
  commitment?: object | string,
  options: { encoding?: Encoding } = {},
): Receipt {
  refuseNearMisses(options, ['encoding']);
  const parsed: Receipt = parseDocument(receiptSchema, receipt, 'receipt');
  const epochs = epochsIn(cluster);
  checkReceipt(parsed, epochs);
  if (commitment !== undefined) {
    checkCommitment(
      parsed,
      epochs,
      parseDocument(commitmentSchema, commitment, 'commitment'),
      options.encoding ?? 'base64',
    );
  }
  return parsed;
}
