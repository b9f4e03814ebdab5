import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { Path } from '../../sdk/protocol/commitment.js';

export interface LoggedCommand extends Slot {
  digest: Hex;
  /** The author's stamp, in microseconds. */
  timestamp: number;
}

export interface AgreedLog {
  author: number;
  entries: readonly LoggedCommand[];
}

export interface Picked extends Slot {
  digest: Hex;
  path: Path;
  /** low(x), the trusted timestamp, at the moment of the pick. */
  timestamp: number;
}

/** Each proposer's last released sequence number. A Map will do; a replica keeps it on disk. */
export interface Released {
  get(proposer: Hex): number | undefined;
  set(proposer: Hex, sequence: number): void;
}

export interface RuleOutput {
  /** The commands whose slots this order-batch took, in the order of picking. */
  picked: Picked[];
  /** The commands that left the proposer-order stage, which is the final order. */
  released: Picked[];
}
