// A reply, which frames carry as opaque bytes so that a client can compare them before it decodes one.
import type { Hex } from './bytes.js';
import { decode, type Reader, Writer } from './codec.js';
import { PATHS, type Path } from './commitment.js';

const MAX_PROOF_HASHES = 32;

/** One command's place under a checkpoint. Honest replicas encode it to the very same bytes. */
export interface Reply {
  position: number;
  digest: Hex;
  path: Path;
  timestamp: number;
  previous: Hex;
  results: Uint8Array;
  proof: Hex[];
}

export const writeProof = (writer: Writer, proof: readonly Hex[]): Writer =>
  writer.list(proof, (out, hash) => out.hex(hash));
export const readProof = (reader: Reader): Hex[] => reader.list(MAX_PROOF_HASHES, () => reader.hex());

export function encodeReply(reply: Omit<Reply, 'proof'>, proof: readonly Hex[]): Uint8Array {
  const writer = new Writer(89 + reply.results.length + 32 * proof.length)
    .u64(reply.position)
    .hex(reply.digest)
    .u8(PATHS.indexOf(reply.path))
    .u64(reply.timestamp)
    .hex(reply.previous)
    .bytes(reply.results);
  return writeProof(writer, proof).finish();
}

export function decodeReply(bytes: Uint8Array): Reply {
  return decode(bytes, (reader) => ({
    position: reader.u64(),
    digest: reader.hex(),
    path: reader.choice(PATHS),
    timestamp: reader.u64(),
    previous: reader.hex(),
    results: reader.bytes(),
    proof: readProof(reader),
  }));
}
