// The faulty replicas' log as a list of free choices. Whatever is chosen, voters would accept the log.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { AgreedLog, LoggedCommand } from '../../ordering/types.js';

export interface Choice {
  /** The command, with the stamp to give it. */
  readonly entry: LoggedCommand;
  /** The first order-batch in which any replica logged it. The attacker cannot log it sooner. */
  readonly firstBatch: number;
  /** The stamp of an honest replica, to lie from. */
  readonly honestUs: number;
  /** How many order-batches it is held back. Past the last of them, it is never logged. */
  readonly delay: number;
  /** The entries of one log are sorted by this. */
  readonly place: number;
}

/** One choice for each command, by honest time, so each proposer's are in sequence. */
export type Plan = readonly Choice[];

/** Logs every command of an honest log as early as it can, in that log's order. */
export function honestPlan(honestLog: readonly LoggedCommand[], batches: readonly AgreedLog[][]): Plan {
  const firstBatches = new Map<Hex, number>();
  batches.forEach((logs, batch) => {
    for (const { digest } of logs.flatMap(({ entries }) => entries))
      if (!firstBatches.has(digest)) firstBatches.set(digest, batch);
  });
  return honestLog.map((entry, place) => ({
    entry,
    firstBatch: firstBatches.get(entry.digest) ?? batches.length,
    honestUs: entry.timestamp,
    delay: 0,
    place,
  }));
}

/** Adds the plan's log to the honest order-batches, once for each faulty replica. */
export function carryOut(plan: Plan, honestBatches: readonly AgreedLog[][], faulty: number): AgreedLog[][] {
  const logs = honestBatches.map((): Choice[] => []);
  const lastBatches = new Map<Hex, number>();
  for (const choice of plan) {
    const { proposer } = choice.entry;
    // Voters refuse a gap, so a command that is held back holds its proposer's later ones back too.
    const batch = Math.max(choice.firstBatch + choice.delay, lastBatches.get(proposer) ?? 0);
    lastBatches.set(proposer, batch);
    logs[batch]?.push(choice);
  }
  return logs.map((log, batch) => {
    const entries = log.sort((a, b) => a.place - b.place).map(({ entry }) => entry);
    const forged = Array.from({ length: log.length > 0 ? faulty : 0 }, (_, author) => ({ author, entries }));
    return [...forged, ...(honestBatches[batch] as AgreedLog[])];
  });
}
