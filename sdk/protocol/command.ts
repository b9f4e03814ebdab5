// A command: one proposer's numbered, signed batch of requests.
import { type Hex, sha256, utf8 } from './bytes.js';
import type { Limits } from './cluster.js';
import { decode, Reader, Writer } from './codec.js';
import { FormatError } from './errors.js';

export const SIGNATURE_BYTES = 64;
/** Signature, proposer, sequence and request count. */
export const COMMAND_HEADER_BYTES = SIGNATURE_BYTES + 32 + 8 + 4;
const TAG = utf8('phalanx/command/v1');

/** The place of a command among its proposer's. Only one command ever commits in it. */
export interface Slot {
  proposer: Hex;
  sequence: number;
}

export interface Command extends Slot {
  digest: Hex;
  requestCount: number;
  longestRequestBytes: number;
  /** signature | proposer | sequence (u64) | count (u32) | each request's length (u32) and bytes. */
  body: Uint8Array;
}

const digestOf = (clusterId: Hex, body: Uint8Array): Hex =>
  sha256(new Writer(TAG.length + 32).raw(TAG).hex(clusterId).finish(), body.subarray(SIGNATURE_BYTES));

const UNSIGNED = new Uint8Array(SIGNATURE_BYTES);

/** Lays a command out with a blank signature. Sign the digest's 32 bytes, then `attachSignature`. */
export function buildCommand(clusterId: Hex, slot: Slot, requests: readonly Uint8Array[]): Command {
  let size = COMMAND_HEADER_BYTES;
  let longestRequestBytes = 0;
  for (const request of requests) {
    size += 4 + request.length;
    longestRequestBytes = Math.max(longestRequestBytes, request.length);
  }
  const { proposer, sequence } = slot;
  const writer = new Writer(size).raw(UNSIGNED).hex(proposer).u64(sequence).u32(requests.length);
  for (const request of requests) writer.bytes(request);
  const body = writer.finish();
  const digest = digestOf(clusterId, body);
  return { proposer, sequence, digest, requestCount: requests.length, longestRequestBytes, body };
}

export function attachSignature(command: Command, signature: Uint8Array): Command {
  if (signature.length !== SIGNATURE_BYTES) throw new FormatError('expected a signature of 64 bytes');
  command.body.set(signature);
  return command;
}

export const signatureOf = (command: Command): Uint8Array => command.body.subarray(0, SIGNATURE_BYTES);

function readHeader(reader: Reader): Slot & { requestCount: number } {
  reader.skip(SIGNATURE_BYTES);
  const header = { proposer: reader.hex(), sequence: reader.u64(), requestCount: reader.u32() };
  if (header.sequence === 0) throw new FormatError('sequence numbers start at 1');
  if (header.requestCount === 0) throw new FormatError('a command needs at least one request');
  return header;
}

/** The slot that a body names. Nothing else is read. */
export const slotOf = (body: Uint8Array): Slot => readHeader(new Reader(body));

/** Checks the form of a body and hashes it. The signature is not checked here. */
export function decodeCommand(clusterId: Hex, body: Uint8Array): Command {
  return decode(body, (reader) => {
    const { proposer, sequence, requestCount } = readHeader(reader);
    let longestRequestBytes = 0;
    for (let i = 0; i < requestCount; i++) {
      const length = reader.u32();
      reader.skip(length);
      longestRequestBytes = Math.max(longestRequestBytes, length);
    }
    return { proposer, sequence, digest: digestOf(clusterId, body), requestCount, longestRequestBytes, body };
  });
}

/** Views of the requests in a body. */
export function requestsOf(body: Uint8Array): Uint8Array[] {
  return decode(body, (reader) => {
    const requests: Uint8Array[] = [];
    for (let left = readHeader(reader).requestCount; left > 0; left--) requests.push(reader.bytes());
    return requests;
  });
}

/** Says which limit a command passes, if any. */
export function exceededLimit(command: Command, limits: Limits): string | undefined {
  if (command.longestRequestBytes > limits.requestBytes) {
    return `a request has ${command.longestRequestBytes} bytes, and the limit is ${limits.requestBytes}`;
  }
  if (command.body.length > limits.commandBytes) {
    return `the command has ${command.body.length} bytes, and the limit is ${limits.commandBytes}`;
  }
  if (command.requestCount > limits.requestsPerCommand) {
    return `the command has ${command.requestCount} requests, and the limit is ${limits.requestsPerCommand}`;
  }
  return undefined;
}
