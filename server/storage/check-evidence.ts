// No hash covers the evidence of verdicts, so a copy's is held against its commitments.

import { equalBytes } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { decodeRecord, envelopeIn } from '../../sdk/protocol/sealing/record.js';
import { complaintStatement, Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import type { Share } from '../../sdk/protocol/sealing/shamir.js';
import { DamageError } from '../context/damage.js';
import { verifySignature } from '../crypto/ed25519.js';
import { sodiumPrimitives } from '../crypto/sealing.js';
import type { Evidence } from '../sealing/messages.js';
import type { FullCommitment } from './commitments.js';
import type { Database } from './database.js';
import { EvidenceTable } from './evidence.js';

export class EvidenceCheck {
  private readonly table: EvidenceTable;
  private sound = 0;

  constructor(
    database: Database,
    private readonly epochs: Epochs,
  ) {
    this.table = new EvidenceTable(database);
  }

  /** Throws if the commitment needs evidence, and has none that a peer would take. */
  check(commitment: FullCommitment): void {
    const { position } = commitment;
    const cluster = this.epochs.at(position);
    const envelope = envelopeIn(cluster, requestsOf(commitment.body));
    if (!envelope) return;
    const seal = new Seal(sodiumPrimitives, sealingTerms(cluster), commitment);
    if (seal.verdictAtOnce(envelope)) return;
    const [row] = this.table.page(position, 1);
    if (row?.position !== position || !this.proves(row.evidence, commitment, seal, envelope))
      throw new DamageError(`the evidence of position ${position}`);
    this.sound++;
  }

  /** Call after the last commitment. Throws if there is evidence that none of them needs. */
  finish(prunedThrough: number): void {
    if (this.table.count(prunedThrough) !== this.sound) throw new DamageError('the table of evidence');
  }

  private proves(evidence: Evidence, commitment: FullCommitment, seal: Seal, envelope: Uint8Array): boolean {
    const { id, replicas } = this.epochs.at(commitment.position);
    const { seed } = decodeRecord(commitment.results);
    if (evidence.kind === 'seed') return seed !== undefined && equalBytes(evidence.seed, seed);
    const holds = ([place, bytes]: Share): boolean =>
      evidence.kind === 'share'
        ? seal.fits(envelope, place, bytes)
        : verifySignature(replicas[place]?.key ?? '', complaintStatement(id, commitment.digest), bytes);
    const { list } = evidence;
    return (
      !seed &&
      list.length === faultsTolerated(replicas.length) + 1 &&
      list.every(([place], i) => place > (list[i - 1]?.[0] ?? -1) && place < replicas.length) &&
      list.every(holds)
    );
  }
}
