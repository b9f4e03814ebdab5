// A receipt: proof of one position, for anyone who has the cluster file.
import * as z from 'zod/mini';
import type { Hex } from './bytes.js';
import { MAX_REPLICAS } from './cluster.js';
import { type Checkpoint, PATHS, type Placement } from './commitment.js';
import { choiceField, hexField, integerField } from './documents.js';

/** Each key that ever becomes a member gets the next number, and keeps it for life. */
export const MAX_KEY_NUMBER = 65_535;

export interface Receipt extends Placement {
  format: 1;
  /** The cluster id. */
  cluster: Hex;
  /** The chain's value one position earlier. */
  previous: Hex;
  /** The Merkle path from this position's chain value to the checkpoint's root. */
  proof: Hex[];
  checkpoint: Checkpoint;
  /** At least f+1 signatures of the checkpoint, by the rising number of their key. */
  signatures: { replica: number; signature: Hex }[];
}

export const receiptSchema = z.strictObject({
  format: choiceField([1], 'expected 1; a higher format needs a newer Phalanx'),
  cluster: hexField(32),
  position: integerField(1),
  digest: hexField(32),
  path: choiceField(PATHS),
  timestamp: integerField(0),
  resultsHash: hexField(32),
  previous: hexField(32),
  proof: z.array(hexField(32)).check(z.maxLength(32, 'expected at most 32 hashes')),
  checkpoint: z.strictObject({ first: integerField(1), count: integerField(1, 2 ** 31), root: hexField(32) }),
  signatures: z
    .array(z.strictObject({ replica: integerField(0, MAX_KEY_NUMBER), signature: hexField(64) }))
    .check(z.maxLength(MAX_REPLICAS, `expected at most ${MAX_REPLICAS} signatures`)),
});
