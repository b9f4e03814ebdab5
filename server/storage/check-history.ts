// Reads a whole database through the tables' checks, and verifies the signatures that no hash covers.

import { fromHex, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { sealingOf } from '../../sdk/protocol/cluster.js';
import { SIGNATURE_BYTES } from '../../sdk/protocol/command.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { isValidQc, readDecision } from '../consensus/hotstuff/block.js';
import { DamageError } from '../context/damage.js';
import { verifySignature } from '../crypto/ed25519.js';
import { createVerifier } from '../crypto/scheme.js';
import { decodeLog, logStatement } from '../mempool/log.js';
import { BodyTable } from './bodies.js';
import { EvidenceCheck } from './check-evidence.js';
import { CheckpointTable } from './checkpoints.js';
import { CommitmentTable } from './commitments.js';
import { ConsensusTables } from './consensus.js';
import type { Database } from './database.js';
import { inEpoch } from './epoch-keys.js';
import { firstDecisionIn, firstLogIn } from './floor.js';
import type { Integrity } from './integrity.js';
import { LogTable } from './logs.js';

const PAGE_ROWS = 1024;
const PAGE_BYTES = 4 * 2 ** 20;

function* numbered<T>(first: number, page: (from: number) => T[]): Generator<[number, T]> {
  let number = first;
  for (let rows = page(number); rows.length > 0; rows = page(number))
    for (const row of rows) yield [number++, row];
}

function checkCertificates(database: Database, integrity: Integrity, cluster: Epoch): void {
  const { floor } = integrity;
  if (cluster.epoch < floor.epoch) return;
  const verifier = createVerifier(cluster);
  const replicas = cluster.replicas.length;
  const { epoch, numbers } = cluster;
  const logs = new LogTable(database, integrity, cluster.epoch);
  for (const author of cluster.replicas.keys()) {
    const first = firstLogIn(floor, epoch, author);
    for (const [number, log] of numbered(first, (from) => logs.page(author, from, PAGE_ROWS, PAGE_BYTES))) {
      if (!verifier.verify(logStatement(cluster.epochId, decodeLog(log.bytes, replicas)), log.certificate))
        throw new DamageError(`log ${number} of replica ${numbers[author]}${inEpoch(epoch)}`);
    }
  }
  const consensus = new ConsensusTables(database, integrity, cluster.epoch);
  const first = firstDecisionIn(floor, epoch);
  for (const [height, decision] of numbered(first, (from) =>
    consensus.decisions(from, PAGE_ROWS, PAGE_BYTES),
  )) {
    const { commit } = readDecision(decision, replicas);
    if (commit && !isValidQc(commit, cluster.epochId, verifier))
      throw new DamageError(`decision ${height}${inEpoch(epoch)}`);
  }
}

/** Its chain value is covered by the commitment or the snapshot that follows it. */
function checkFloor({ floor, epochs }: Integrity): void {
  const { epoch, position, chain, timestamp } = floor;
  const after = epochs ? epochs.get(epoch)?.after : 0;
  const fitsEpoch =
    after !== undefined && after <= position && position <= (epochs?.get(epoch + 1)?.after ?? position);
  if (!fitsEpoch || (position === 0 && (chain !== ZERO_HASH || timestamp > 0)))
    throw new DamageError('the start of the history');
}

/** Checks all that lies above the floor, and returns the last position. Throws a DamageError for the first damaged record. */
export function checkHistory(database: Database, integrity: Integrity): number {
  const commitments = new CommitmentTable(database, integrity);
  const { epochs, floor } = integrity;
  checkFloor(integrity);
  // A copy of a cluster without sealing may be older than the table of evidence.
  const evidence =
    epochs && sealingOf(epochs.newest) !== 'off' ? new EvidenceCheck(database, epochs) : undefined;
  let last = floor.position;
  for (const [position, row] of numbered(last + 1, (from) => commitments.page(from, PAGE_ROWS, PAGE_BYTES))) {
    if (!verifySignature(row.proposer, fromHex(row.digest), row.body.subarray(0, SIGNATURE_BYTES)))
      throw new DamageError(`position ${position}`);
    evidence?.check(row);
    last = position;
  }
  evidence?.finish(floor.position);
  const checkpoints = new CheckpointTable(database, integrity);
  for (let first = floor.position + 1; first <= last || checkpoints.covering(first); ) {
    const checkpoint = checkpoints.covering(first);
    if (
      !checkpoint ||
      first > last ||
      new MerkleTree(commitments.chains(first, checkpoint.count)).root !== checkpoint.root
    )
      throw new DamageError(`the checkpoint of position ${first}`);
    first += checkpoint.count;
  }
  new BodyTable(database, integrity).checkPending();
  for (const epoch of epochs?.all ?? []) checkCertificates(database, integrity, epoch);
  return last;
}
