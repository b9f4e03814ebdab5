// Timeouts and their certificates. Each signer states its own round, so they are always Ed25519 lists.

import { type Hex, utf8 } from '../../../sdk/protocol/bytes.js';
import { quorumSize } from '../../../sdk/protocol/cluster.js';
import { type Reader, Writer } from '../../../sdk/protocol/codec.js';
import { SIGNATURE_BYTES } from '../../../sdk/protocol/command.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import { verifySignature } from '../../crypto/ed25519.js';

export interface Timeout {
  replica: number;
  /** The round of the replica's highest QC. */
  qcRound: number;
  signature: Uint8Array;
}

/** A timeout certificate: a quorum gave up on the round. */
export interface Tc {
  round: number;
  /** By rising replica. */
  timeouts: Timeout[];
}

const TAG = utf8('phalanx/timeout/v1');

export const timeoutStatement = (epochId: Hex, round: number, qcRound: number): Uint8Array =>
  new Writer().raw(TAG).hex(epochId).u64(round).u64(qcRound).finish();

export function isValidTimeout(cluster: Epoch, round: number, timeout: Timeout): boolean {
  const key = cluster.replicas[timeout.replica]?.key;
  const statement = timeoutStatement(cluster.epochId, round, timeout.qcRound);
  return key !== undefined && verifySignature(key, statement, timeout.signature);
}

export function isValidTc(cluster: Epoch, { round, timeouts }: Tc): boolean {
  if (timeouts.length !== quorumSize(cluster.replicas.length)) return false;
  return timeouts.every(
    (timeout, i) =>
      timeout.replica > (timeouts[i - 1]?.replica ?? -1) && isValidTimeout(cluster, round, timeout),
  );
}

export const highestQcRound = (tc: Tc): number => Math.max(...tc.timeouts.map(({ qcRound }) => qcRound));

export const writeTc = (writer: Writer, tc: Tc): Writer =>
  writer
    .u64(tc.round)
    .list(tc.timeouts, (out, timeout) => out.u8(timeout.replica).u64(timeout.qcRound).raw(timeout.signature));

export const readTc = (reader: Reader, replicas: number): Tc => ({
  round: reader.u64(),
  timeouts: reader.list(replicas, () => ({
    replica: reader.index(replicas),
    qcRound: reader.u64(),
    signature: reader.raw(SIGNATURE_BYTES),
  })),
});
