// The hash chain of commitments, and the checkpoints that replicas sign over it.
import { type Hex, sha256, utf8 } from './bytes.js';
import { Writer } from './codec.js';

/** The step of the ordering rule that picked a command. `forced` means "not proven fair". */
export const PATHS = ['normal', 'safe', 'forced'] as const;
export type Path = (typeof PATHS)[number];

/** What the chain records of one position. */
export interface Placement {
  position: number;
  digest: Hex;
  path: Path;
  /** Agreed time in microseconds since 1970. It never decreases along the order. */
  timestamp: number;
  resultsHash: Hex;
}

const CHAIN_TAG = utf8('phalanx/commitment/v1');

/** The chain's value at a position. Before position 1 it is ZERO_HASH. */
export function chainHash(previous: Hex, placement: Placement): Hex {
  const writer = new Writer()
    .raw(CHAIN_TAG)
    .hex(previous)
    .u64(placement.position)
    .hex(placement.digest)
    .u8(PATHS.indexOf(placement.path))
    .u64(placement.timestamp)
    .hex(placement.resultsHash);
  return sha256(writer.finish());
}

/** The commitments that one order-batch released: `count` positions from `first`, and their Merkle root. */
export interface Checkpoint {
  first: number;
  count: number;
  root: Hex;
}

const CHECKPOINT_TAG = utf8('phalanx/checkpoint/v1');

/** The bytes that a replica signs, always with its Ed25519 key. */
export function checkpointStatement(clusterId: Hex, { first, count, root }: Checkpoint): Uint8Array {
  return new Writer().raw(CHECKPOINT_TAG).hex(clusterId).u64(first).u32(count).hex(root).finish();
}
