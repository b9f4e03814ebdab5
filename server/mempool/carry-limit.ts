// How much an author may log again from the epoch before. Such entries are free, as relays are, or a full backlog
// could deadlock. So they need a bound of their own.
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Usage } from './budget.js';
import { MAX_LOG_ENTRIES } from './log.js';

export interface CarryLimit extends Usage {
  /** The commands for one slot. */
  rivals: number;
  /** Only a chain's first logs may hold them. */
  logs: number;
}

/** A chain held at most every author's backlog, and one more that waited for a log. */
export function carryLimitOf({ previous }: Epoch): CarryLimit {
  if (!previous) return { commands: 0, bytes: 0, rivals: 0, logs: 0 };
  const backlogs = previous.replicas.length + 1;
  const commands = backlogs * previous.limits.backlogCommands;
  const bytes = backlogs * previous.limits.backlogBytes;
  return { commands, bytes, rivals: backlogs, logs: Math.ceil(commands / MAX_LOG_ENTRIES) };
}
