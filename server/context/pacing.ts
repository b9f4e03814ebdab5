// How long work waits for more of its kind. A signature, a sync and a wake-up cost as much for one command as for
// a hundred, so the waits grow with the load. None of them affects safety.
import type { Tuning } from './tuning.js';

const STRETCH_MS_A_COMMAND = 4;
export const LEAST_BODY_MS = 6;

export interface Pace {
  /** Added to the time between logs, until the last log is agreed. */
  stretchMs: number;
  /** The longest that a vote for a log waits for the other authors' logs. */
  voteMs: number;
  /** Added to a leader's waits. */
  leaderMs: number;
  /** The longest that a lazy message waits for a ride. On a busy link one always comes first. */
  lazyMs: number;
  /** How long a client's own copy of a body is awaited before a peer is asked. A busy replica reads clients late. */
  bodyMs: number;
}

/** A lone command stretches nothing. */
export function paceOf(tuning: Tuning, pending: number): Pace {
  const mostMs = tuning.busyOrderingIntervalMs - tuning.orderingIntervalMs;
  const stretchMs = Math.max(0, Math.min((pending - 1) * STRETCH_MS_A_COMMAND, mostMs));
  return {
    stretchMs,
    voteMs: 2 + stretchMs / 16,
    leaderMs: stretchMs / 6,
    lazyMs: 15 + stretchMs,
    bodyMs: LEAST_BODY_MS + stretchMs / 4,
  };
}
