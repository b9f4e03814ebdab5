/** What each operator may set for their own replica. None of it affects safety. */
export interface Tuning {
  /** The least time between two of this replica's logs. */
  orderingIntervalMs: number;
  /** What that time stretches to under load, so that one certificate serves more commands. */
  busyOrderingIntervalMs: number;
  /** How long a round may take at first. It backs off to four times this. */
  roundTimeoutMs: number;
  /** Commands that wait for an earlier sequence number. */
  heldBackCommands: number;
  heldBackBytes: number;
  heldBackSeconds: number;
  /** The part of the backlog, and of the held-back commands, that one key or one connection may fill. */
  clientShare: number;
}

export const DEFAULT_TUNING: Tuning = {
  orderingIntervalMs: 2,
  busyOrderingIntervalMs: 20,
  roundTimeoutMs: 1000,
  heldBackCommands: 1024,
  heldBackBytes: 32 * 2 ** 20,
  heldBackSeconds: 600,
  clientShare: 0.25,
};

const STRETCH_MS_A_COMMAND = 0.4;

/** How much the time between logs grows with the pending commands. A lone command adds nothing. */
export function stretchMs(tuning: Tuning, pending: number): number {
  const mostMs = tuning.busyOrderingIntervalMs - tuning.orderingIntervalMs;
  return Math.max(0, Math.min((pending - 1) * STRETCH_MS_A_COMMAND, mostMs));
}
