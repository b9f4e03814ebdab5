// Streams each author's chain of certified logs, as far as order-batches agree on it.
import { type Hex, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { CertificateVerifier } from '../crypto/certificates.js';
import { decodeLog, type Log, type LogCertificate, logStatement } from '../mempool/log.js';
import { inEpoch, Stop } from './report.js';
import { Lie, type Source, type Sources } from './sources.js';

export class ChainReader {
  /** The digest is unknown before the first log that is read after a snapshot. Its certificate is enough. */
  private agreed: { number: number; digest?: Hex } = { number: 0, digest: ZERO_HASH };
  /** Checked, and not yet agreed. Newest first. */
  private ahead: Log[] = [];

  constructor(
    private readonly epoch: Epoch,
    private readonly verifier: CertificateVerifier,
    private readonly sources: Sources,
    private readonly author: number,
  ) {}

  /** The logs that a decided order-batch adds by naming this head. A stale head adds none. */
  async agree(head: LogCertificate, height: number): Promise<Log[]> {
    const name = `block ${height} names a ${this.nameOf(head.number)}`;
    if (!this.isCertified(head))
      throw new Stop({ verdict: 'broken', reason: `${name} that is not certified` });
    const logs = await this.readThrough(head.number);
    if (head.number === this.agreed.number && head.digest !== this.agreed.digest) {
      throw new Stop({ verdict: 'broken', reason: `${name}, and a different one is certified too` });
    }
    return logs;
  }

  /** The logs that were agreed at a snapshot, from the oldest with an open entry. */
  resume(first: number, agreed: number): Promise<Log[]> {
    if (first > 1) this.agreed = { number: first - 1 };
    return this.readThrough(agreed);
  }

  private async readThrough(number: number): Promise<Log[]> {
    const logs: Log[] = [];
    while (this.agreed.number < number) {
      if (this.ahead.length === 0) {
        const what = this.nameOf(this.agreed.number + 1);
        this.ahead = await this.sources.any(what, (source) => this.readPage(source));
      }
      const log = this.ahead.pop() as Log;
      logs.push(log);
      this.agreed = log;
    }
    return logs;
  }

  private async readPage(source: Source): Promise<Log[] | undefined> {
    const { author, epoch } = this;
    const logs: Log[] = [];
    for (const { bytes, certificate } of await source.logs(
      epoch.epoch,
      this.replica,
      this.agreed.number + 1,
    )) {
      const before = logs.at(-1) ?? this.agreed;
      const log = decodeLog(bytes, epoch.replicas.length);
      const name = this.nameOf(before.number + 1);
      if (
        log.author !== author ||
        log.number !== before.number + 1 ||
        log.previous !== (before.digest ?? log.previous)
      ) {
        throw new Lie(`served a ${name} that does not follow the log before it`);
      }
      if (!this.isCertified({ ...log, certificate })) throw new Lie(`served a ${name} that is not certified`);
      logs.push(log);
    }
    return logs.length > 0 ? logs.reverse() : undefined;
  }

  private get replica(): number {
    return this.epoch.numbers[this.author] as number;
  }

  private nameOf(number: number): string {
    return `log ${number} of replica ${this.replica}${inEpoch(this.epoch)}`;
  }

  private isCertified(log: LogCertificate): boolean {
    return this.verifier.verify(logStatement(this.epoch.epochId, log), log.certificate);
  }
}
