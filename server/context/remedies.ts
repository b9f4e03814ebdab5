// Advice that several errors share.

/** Follows every mention of --recover, which an operator cannot take back. */
export const RECOVERY_CAUTION =
  'Recover only while "phalanx status" shows all other replicas ready, and keep the old database: ' +
  'more than f replicas in recovery at once stop the cluster for good.';

export const DAMAGE_REMEDY = `Check the disk. Then stop the replica and restore a backup, or move the database aside and start with --recover. ${RECOVERY_CAUTION}`;

/** Without a retention an empty replica replays, which may give the same state again. */
export const STATE_REMEDY =
  "Keep the database, and check the application's code and the disk. Start with --re-execute to compute the state again. " +
  'If only this replica differs and that does not cure it, move the database aside, set a retention such as ' +
  `retention.age=100y, and start with --recover. It then fetches the others' state in place of the history. ${RECOVERY_CAUTION}`;
