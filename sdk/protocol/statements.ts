// What a replica signs for one client. Checkpoints, which it signs for all, are in commitment.ts.
import { type Hex, sha256, utf8 } from './bytes.js';
import { Writer } from './codec.js';
import type { Slot } from './command.js';
import type { FrameOf } from './frames.js';
import type { Result } from './results.js';

/** "I have executed the command with this digest in this slot." */
export function slotStatement(clusterId: Hex, { proposer, sequence }: Slot, digest: Hex): Uint8Array {
  return new Writer()
    .raw(utf8('phalanx/slot/v1'))
    .hex(clusterId)
    .hex(proposer)
    .u64(sequence)
    .hex(digest)
    .finish();
}

/** "Asked with this nonce, at this position or a later one, the application gave this result." */
export function answerStatement(clusterId: Hex, query: FrameOf<'query'>, result: Result): Uint8Array {
  return new Writer()
    .raw(utf8('phalanx/answer/v1'))
    .hex(clusterId)
    .hex(query.nonce)
    .u64(query.leastPosition)
    .hex(sha256(query.request))
    .flag(result.refused)
    .hex(sha256(result.value))
    .finish();
}
