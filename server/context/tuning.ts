/** What each operator may set for their own replica. None of it affects safety. */
export interface Tuning {
  /** The least time between two of this replica's logs. */
  orderingIntervalMs: number;
  /** What that time stretches to under load, for as long as the last log is not agreed. */
  busyOrderingIntervalMs: number;
  /** The longest wait for a leader, which backs off to four times this. Short round trips shorten it. */
  roundTimeoutMs: number;
  /** Commands that wait for an earlier sequence number. */
  heldBackCommands: number;
  heldBackBytes: number;
  heldBackSeconds: number;
  /** The part of the backlog, and of the held-back commands, that one key or one connection may fill. */
  clientShare: number;
  /** How long a replica takes clients' commands before it says that it is ready for a new epoch. */
  listenSeconds: number;
  /** How fast it takes clients' first commands of new keys. */
  newKeysPerSecond: number;
  /** The least weight of history between two snapshots. It is rounded up to a power of two. */
  snapshotStepBytes: number;
}

export const DEFAULT_TUNING: Tuning = {
  orderingIntervalMs: 2,
  busyOrderingIntervalMs: 100,
  roundTimeoutMs: 1000,
  heldBackCommands: 1024,
  heldBackBytes: 32 * 2 ** 20,
  heldBackSeconds: 600,
  clientShare: 0.25,
  listenSeconds: 10,
  newKeysPerSecond: 10_000,
  snapshotStepBytes: 64 * 2 ** 20,
};
