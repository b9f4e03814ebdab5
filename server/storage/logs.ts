import { toHex } from '../../sdk/protocol/bytes.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { CertificateVerifier } from '../crypto/certificates.js';
import { createVerifier } from '../crypto/scheme.js';
import { decodeLog, type LogName, logStatement } from '../mempool/log.js';
import type { StoredLog } from '../mempool/messages.js';
import type { LogStore } from '../mempool/ports.js';
import type { Database, Statement } from './database.js';
import { inEpoch, placeBase } from './epoch-keys.js';
import { firstLogIn } from './floor.js';
import { type Integrity, untilBytes } from './integrity.js';

export class LogTable implements LogStore {
  private verifier: CertificateVerifier | undefined;
  private readonly upsert: Statement;
  private readonly selectProposal: Statement<{ bytes: Uint8Array; share: Uint8Array }>;
  private readonly selectPrevious: Statement<Uint8Array>;
  private readonly selectPage: Statement<StoredLog>;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
    private readonly epoch = 0,
  ) {
    const author = `${placeBase(epoch)} + ?`;
    this.upsert = database.prepare(
      `INSERT INTO logs VALUES (${author}, ?, ?, ?, ?) ON CONFLICT DO UPDATE
       SET certified = excluded.certified, proof = excluded.proof, content = excluded.content WHERE NOT certified`,
    );
    this.selectProposal = database.prepare(
      `SELECT content AS bytes, proof AS share FROM logs WHERE author = ${author} AND number = ? AND NOT certified`,
    );
    // A log starts with its author (1 byte), its number (8) and the digest of the log before it (32).
    this.selectPrevious = database
      .prepare<unknown[], Uint8Array>(
        `SELECT substr(content, 10, 32) FROM logs WHERE author = ${author} AND number = ?`,
      )
      .pluck();
    this.selectPage = database.prepare(
      `SELECT content AS bytes, proof AS certificate FROM logs
       WHERE author = ${author} AND number >= ? AND certified ORDER BY number LIMIT ?`,
    );
  }

  saveProposal(author: number, number: number, bytes: Uint8Array, share: Uint8Array): void {
    this.upsert.run(author, number, 0, share, bytes);
  }

  proposal(author: number, number: number): { bytes: Uint8Array; share: Uint8Array } | undefined {
    const cluster = this.integrity.epochs?.get(this.epoch);
    const row = this.selectProposal.get(author, number);
    if (!row || !cluster) return row;
    return this.integrity.checked(this.nameOf(author, number), () => {
      const statement = logStatement(cluster.epochId, decodeLog(row.bytes, cluster.replicas.length));
      this.verifier ??= createVerifier(cluster);
      return this.verifier.verifyShare(author, statement, row.share) && row;
    });
  }

  saveCertified(author: number, number: number, log: StoredLog): void {
    this.upsert.run(author, number, 1, log.certificate, log.bytes);
  }

  /** Empty if the first is pruned. */
  page(author: number, from: number, limit: number, maxBytes: number): StoredLog[] {
    if (from < firstLogIn(this.integrity.floor, this.epoch, author)) return [];
    const cluster = this.integrity.epochs?.get(this.epoch);
    const isFull = untilBytes<StoredLog>(maxBytes, (log) => log.bytes.length + log.certificate.length);
    const nameOf = (index: number): string => this.nameOf(author, from + index);
    const read = (log: StoredLog, index: number): StoredLog | false =>
      (!cluster || this.isSound(cluster, log, { author, number: from + index })) && log;
    return this.integrity.page(nameOf, () => this.selectPage.iterate(author, from, limit), read, isFull);
  }

  private nameOf(author: number, number: number): string {
    const replica = this.integrity.epochs?.get(this.epoch)?.numbers[author] ?? author;
    return `log ${number} of replica ${replica}${inEpoch(this.epoch)}`;
  }

  /** The next log names this one's digest, which is far cheaper to check than the certificate. */
  private isSound(cluster: Epoch, { bytes, certificate }: StoredLog, { author, number }: LogName): boolean {
    const log = decodeLog(bytes, cluster.replicas.length);
    if (log.author !== author || log.number !== number) return false;
    const named = this.selectPrevious.get(author, number + 1);
    if (named && toHex(named) === log.digest) return true;
    this.verifier ??= createVerifier(cluster);
    return this.verifier.verify(logStatement(cluster.epochId, log), certificate);
  }
}
