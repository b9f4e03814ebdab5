// The layout of a sealed command: its padded plaintext, and its envelope as the requests of an ordinary command.
import { equalBytes, utf8 } from '../bytes.js';
import type { Limits } from '../cluster.js';
import { Reader, Writer } from '../codec.js';
import { COMMAND_HEADER_BYTES, requestsOf } from '../command.js';
import { FormatError } from '../errors.js';

/** Each piece of an envelope starts with this. */
export const SEALED_TAG: Uint8Array = utf8('\0phalanx/sealed/v1\0');
export const AEAD_TAG_BYTES = 16;
const LEAST_STEP_BYTES = 256;

/** The epoch and the ephemeral key, then a box and a check for each member. */
export const headerBytes = (members: number): number => 40 + 64 * members;

/** The size of requests as a list: a count, and each with its length. */
export const listBytes = (count: number, requestBytes: number): number => 4 + 4 * count + requestBytes;

/** Rounds up by at most an eighth, so that the size says little. */
function paddedBytes(bytes: number, padTo: number): number {
  const least = Math.max(bytes, padTo);
  const step = Math.max(LEAST_STEP_BYTES, 2 ** (28 - Math.clz32(least)));
  return Math.ceil(least / step) * step;
}

export function pack(requests: readonly Uint8Array[], padTo: number): Uint8Array {
  const bytes = listBytes(
    requests.length,
    requests.reduce((sum, { length }) => sum + length, 0),
  );
  const size = paddedBytes(bytes, padTo);
  const writer = new Writer(size).list(requests, (out, request) => out.bytes(request));
  return writer.raw(new Uint8Array(size - bytes)).finish();
}

/** Undefined unless it is one request or more, within the limits, and then only zeros. */
export function unpack(plain: Uint8Array, limits: Limits): Uint8Array[] | undefined {
  const reader = new Reader(plain);
  try {
    const requests = reader.list(limits.requestsPerCommand, () => reader.bytes());
    for (let at = plain.length - reader.remaining; at < plain.length; at++)
      if (plain[at] !== 0) return undefined;
    return requests.length > 0 && requests.every(({ length }) => length <= limits.requestBytes)
      ? requests
      : undefined;
  } catch (error) {
    if (error instanceof FormatError) return undefined;
    throw error;
  }
}

/** Cuts an envelope into requests. */
export function wrap(envelope: Uint8Array, { requestBytes }: Limits): Uint8Array[] {
  const room = requestBytes - SEALED_TAG.length;
  return Array.from({ length: Math.ceil(envelope.length / room) }, (_, i) => {
    const part = envelope.subarray(i * room, (i + 1) * room);
    return new Writer(SEALED_TAG.length + part.length).raw(SEALED_TAG).raw(part).finish();
  });
}

export const isTagged = (request: Uint8Array): boolean =>
  request[0] === SEALED_TAG[0] && equalBytes(request.subarray(0, SEALED_TAG.length), SEALED_TAG);

/** Every request must have the tag, or one stranger's request could void a whole batch. */
export function hasEnvelope(body: Uint8Array): boolean {
  return isTagged(body.subarray(COMMAND_HEADER_BYTES + 4)) && requestsOf(body).every(isTagged);
}

/** Joins the pieces again. Undefined if the requests are not all pieces. */
export function unwrap(requests: readonly Uint8Array[]): Uint8Array | undefined {
  if (requests.length === 0 || !requests.every(isTagged)) return undefined;
  const parts = requests.map((request) => request.subarray(SEALED_TAG.length));
  if (parts.length === 1) return parts[0];
  const writer = new Writer(parts.reduce((sum, { length }) => sum + length, 0));
  for (const part of parts) writer.raw(part);
  return writer.finish();
}

/** The size of the command that a list of so many bytes becomes. Endless if its pieces would be too many. */
export function sealedCommandBytes(bytes: number, members: number, limits: Limits, padTo = 0): number {
  const envelopeBytes = headerBytes(members) + paddedBytes(bytes, padTo) + AEAD_TAG_BYTES;
  const pieces = Math.ceil(envelopeBytes / Math.max(0, limits.requestBytes - SEALED_TAG.length));
  if (pieces > limits.requestsPerCommand) return Number.POSITIVE_INFINITY;
  return COMMAND_HEADER_BYTES + envelopeBytes + pieces * (4 + SEALED_TAG.length);
}
