import { type Hex, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import type { Usage } from './budget.js';
import { type CertifiedLog, type Log, type LogCertificate, MAX_UNAGREED_LOGS } from './log.js';
import type { Pool } from './pool.js';

/** One author's certified logs, as far as this replica holds them without a gap. */
export class Chain {
  head: CertifiedLog | undefined;
  /** The highest certificate seen. Its log, and those before it, may be missing. */
  highest: LogCertificate | undefined;
  /** The last log that the ordering rule was given. */
  agreed = 0;
  agreedStampUs = 0;
  /** The pending commands that the author introduced itself. */
  readonly backlog: Usage = { commands: 0, bytes: 0 };
  /** What the author has logged again from the epoch before. */
  readonly carried: Usage = { commands: 0, bytes: 0 };
  /** From the oldest log that has an open entry, or is not yet agreed, to the head. */
  private live: CertifiedLog[] = [];
  private takenInOldest = 0;

  get number(): number {
    return this.head?.number ?? 0;
  }

  get digest(): Hex {
    return this.head?.digest ?? ZERO_HASH;
  }

  get hasRoom(): boolean {
    return this.number < this.agreed + MAX_UNAGREED_LOGS;
  }

  /** After a restart, the rule's queue is rebuilt from this log on. */
  get oldestOpen(): number {
    return this.live[0]?.number ?? this.number + 1;
  }

  isNext(log: Log): boolean {
    return log.number === this.number + 1 && log.previous === this.digest;
  }

  append(log: CertifiedLog): void {
    this.head = log;
    if (log.number >= (this.highest?.number ?? 0)) this.highest = log;
    this.live.push(log);
  }

  /** Marks the logs up to `number` as agreed, and returns those that were not before. */
  agree(number: number): CertifiedLog[] {
    const logs = this.live.slice(
      Math.max(0, this.agreed + 1 - this.oldestOpen),
      Math.max(0, number + 1 - this.oldestOpen),
    );
    this.agreed = Math.max(this.agreed, number);
    this.agreedStampUs = logs.reduce(
      (stampUs, log) => log.entries.at(-1)?.timestamp ?? stampUs,
      this.agreedStampUs,
    );
    return logs;
  }

  /** Lets go of agreed logs in which every slot is taken. */
  trim(pool: Pool): void {
    for (let oldest = this.live[0]; oldest && oldest.number <= this.agreed; oldest = this.live[0]) {
      const entry = oldest.entries[this.takenInOldest];
      if (entry && !pool.isTaken(entry)) return;
      if (entry) this.takenInOldest++;
      else {
        this.live.shift();
        this.takenInOldest = 0;
      }
    }
  }
}
