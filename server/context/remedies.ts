// Advice that several errors share.

/** Follows every mention of --recover, which an operator cannot take back. */
export const RECOVERY_CAUTION =
  'Recover only while "phalanx status" shows all other replicas ready, and keep the old database: ' +
  'more than f replicas in recovery at once stop the cluster for good.';

export const DAMAGE_REMEDY = `Check the disk. Then stop the replica and restore a backup, or move the database aside and start with --recover. ${RECOVERY_CAUTION}`;
