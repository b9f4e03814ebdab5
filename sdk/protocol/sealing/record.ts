// What the chain records of a sealed command, and how a reader gets from that to what the application got.
import { equalBytes, NO_BYTES, utf8 } from '../bytes.js';
import { type Cluster, sealingOf } from '../cluster.js';
import { Writer } from '../codec.js';
import type { Slot } from '../command.js';
import { FormatError } from '../errors.js';
import { decodeResults, encodeResults, type Result } from '../results.js';
import { unwrap } from './envelope.js';
import { SEED_BYTES, Seal, sealingTerms } from './seal.js';
import type { Primitives } from './types.js';

export const VERDICTS = ['open', 'void', 'stale'] as const;

export type Verdict = { verdict: 'open'; seed: Uint8Array } | { verdict: 'void' | 'stale'; seed?: undefined };

/** The result of each request of a plain command, where sealing is required. */
export const SEALED_ONLY: Result = { refused: true, value: utf8('sealed-only') };

/** The outer command's results. They do not say which evidence a replica happened to get. */
export function encodeRecord({ verdict, seed }: Verdict, innerResults: Uint8Array = NO_BYTES): Uint8Array {
  const value = seed
    ? new Writer(SEED_BYTES + innerResults.length).raw(seed).raw(innerResults).finish()
    : utf8(verdict);
  return encodeResults([{ refused: !seed, value }]);
}

/** `results` are the encoded inner results. */
export function decodeRecord(outerResults: Uint8Array): Verdict & { results: Uint8Array } {
  const [{ refused, value }] = decodeResults(outerResults, 1) as [Result];
  if (!refused && value.length >= SEED_BYTES)
    return { verdict: 'open', seed: value.subarray(0, SEED_BYTES), results: value.subarray(SEED_BYTES) };
  const verdict = (['void', 'stale'] as const).find((name) => refused && equalBytes(value, utf8(name)));
  if (!verdict) throw new FormatError('the result of a sealed command is neither a seed nor a verdict');
  return { verdict, results: NO_BYTES };
}

/** Where sealing is off, the tag means nothing. */
export const envelopeIn = (cluster: Cluster, requests: readonly Uint8Array[]): Uint8Array | undefined =>
  sealingOf(cluster) === 'off' ? undefined : unwrap(requests);

export interface Content {
  /** What the application got. None unless a sealed command is open. */
  requests: Uint8Array[];
  results: Result[];
  /** `envelope` is the signed command's own requests, from which its digest follows. */
  sealed?: Verdict & { envelope: Uint8Array[] };
}

/** Takes a commitment's signed requests and encoded results. Throws if the recorded seed does not open them. */
export function contentOf(
  primitives: Primitives,
  cluster: Cluster,
  slot: Slot,
  requests: Uint8Array[],
  encodedResults: Uint8Array,
): Content {
  const envelope = envelopeIn(cluster, requests);
  if (!envelope) return { requests, results: decodeResults(encodedResults, requests.length) };
  const { results, ...verdict } = decodeRecord(encodedResults);
  const sealed = { ...verdict, envelope: requests };
  if (!verdict.seed) return { requests: [], results: [], sealed };
  const seal = new Seal(primitives, sealingTerms(cluster), slot);
  const inner = seal.verdictAtOnce(envelope) ? undefined : seal.decrypt(envelope, verdict.seed);
  if (!inner) throw new FormatError('the recorded seed does not open the envelope');
  return { requests: inner, results: decodeResults(results, inner.length), sealed };
}
