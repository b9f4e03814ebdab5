// Why the rule picked a command: a record of bounded size, made only when someone asks.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { blockersOf } from './blockers.js';
import { byTime, type OpenCommand } from './open-command.js';
import type { Queue } from './queue.js';
import type { Picked } from './types.js';

export const MAX_EXPLAINED_BLOCKERS = 16;

/** The step that chose a command. The last three are the ways in which a pick is `forced`. */
export type Step = 'agreed-front' | 'unblocked' | 'overlapping-front' | 'anchor' | 'anchor-blocker';

export interface TimedCommand {
  digest: Hex;
  low: number;
  high: number;
}

/** The state of the rule when it chose. Commands chosen in one step are explained by the same state. */
export interface Explanation {
  pick: Picked;
  step: Step;
  low: number;
  high: number;
  /** Each replica's front, or null for an empty queue. */
  fronts: (Hex | null)[];
  forced?: {
    anchor: TimedCommand;
    /** The first of the pick's blockers: the ready ones, earliest first, then those with no times yet. */
    blockers: (TimedCommand | { digest: Hex })[];
    blockerCount: number;
  };
}

const timed = ({ digest, low, high }: OpenCommand): TimedCommand => ({ digest, low, high });

export function explain(
  command: OpenCommand,
  pick: Picked,
  state: { queues: readonly Queue[]; faults: number; anchor: OpenCommand | undefined; asSet: boolean },
): Explanation {
  const { queues, faults, anchor, asSet } = state;
  const fronts = queues.map((queue) => queue.front?.command.digest ?? null);
  const common = { pick, low: command.low, high: command.high, fronts };
  if (!anchor) return { ...common, step: pick.path === 'normal' ? 'agreed-front' : 'unblocked' };

  const all = blockersOf(command, faults).sort((x, y) => Number(y.ready) - Number(x.ready) || byTime(x, y));
  const blockers = all
    .slice(0, MAX_EXPLAINED_BLOCKERS)
    .map((y) => (y.ready ? timed(y) : { digest: y.digest }));
  const step = command === anchor ? 'anchor' : asSet ? 'anchor-blocker' : 'overlapping-front';
  return { ...common, step, forced: { anchor: timed(anchor), blockers, blockerCount: all.length } };
}
