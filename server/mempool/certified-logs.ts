// Keeps every author's chain: takes in certificates, and fetches the logs that they prove to exist.
import { equalBytes } from '../../sdk/protocol/bytes.js';
import { Reader } from '../../sdk/protocol/codec.js';
import type { Context } from '../context/context.js';
import { Pursuit } from '../context/pursuit.js';
import { Chain } from './chain.js';
import {
  type CertifiedLog,
  decodeLog,
  type LogCertificate,
  type LogName,
  logStatement,
  type Proposal,
  readLogName,
  withCertificate,
} from './log.js';
import { MAX_PAGE_LOGS, type MempoolLink, PAGE_BYTES, type StoredLog } from './messages.js';
import type { LogStore } from './ports.js';

export interface ChainEvents {
  /** The author's next log, if this replica has seen it uncertified. */
  proposalOf(author: number): Proposal | undefined;
  /** A valid certificate above the chain's head. */
  certified(head: LogCertificate): void;
  appended(log: CertifiedLog): void;
}

export class CertifiedLogs {
  readonly chains: readonly Chain[];
  private readonly pursuits: readonly Pursuit[];

  constructor(
    private readonly context: Context,
    private readonly link: MempoolLink,
    private readonly store: LogStore,
    private readonly events: ChainEvents,
  ) {
    this.chains = context.cluster.replicas.map(() => new Chain());
    // The author is asked last: if a log is missing, that may be its doing.
    this.pursuits = this.chains.map((_, author) => new Pursuit(context, author + 1));
  }

  chain(author: number): Chain {
    return this.chains[author] as Chain;
  }

  /** Loads a chain from the given log on. */
  restore(author: number, from: number): void {
    const chain = this.chain(author);
    for (let next = from; ; next = chain.number + 1) {
      const page = this.store.page(author, next, MAX_PAGE_LOGS, PAGE_BYTES);
      if (page.length === 0) return;
      for (const stored of page) this.index(this.parse(stored));
    }
  }

  isValid(head: LogCertificate): boolean {
    const known = this.chain(head.author).highest;
    if (known?.number === head.number && known.digest === head.digest) {
      if (equalBytes(known.certificate, head.certificate)) return true;
    }
    return this.context.certificates.verify(
      logStatement(this.context.cluster.epochId, head),
      head.certificate,
    );
  }

  /** Takes a certificate from a peer. */
  offer(head: LogCertificate): void {
    if (head.number > this.chain(head.author).number && this.isValid(head)) this.learn(head);
  }

  /** Takes a certificate that is known to be valid. */
  learn(head: LogCertificate): void {
    const chain = this.chain(head.author);
    if (head.number <= chain.number) return;
    this.events.certified(head);
    if (head.number > (chain.highest?.number ?? 0)) chain.highest = head;
    this.complete(head);
  }

  append(log: CertifiedLog): void {
    this.store.saveCertified(log.author, log.number, log);
    this.index(log);
  }

  peerHas(peer: number, { author, number }: LogName): void {
    this.pursuits[author]?.claim(peer, number);
  }

  /** Shows a peer the certificates above the given numbers, which their authors may have kept from it. */
  show(peer: number, above: readonly number[]): void {
    for (const { highest: head } of this.chains) {
      if (head && head.number > (above[head.author] ?? 0)) this.link.send(peer, { kind: 'order', head });
    }
  }

  serve(peer: number, { author, number }: LogName): void {
    const logs = this.store.page(author, number, MAX_PAGE_LOGS, PAGE_BYTES);
    this.link.send(peer, { kind: 'logs', author, logs });
  }

  receivePage(peer: number, author: number, page: readonly StoredLog[]): void {
    const chain = this.chain(author);
    const before = chain.number;
    for (const stored of page) {
      if (readLogName(new Reader(stored.bytes), this.context.replicas).number <= chain.number) continue;
      // Copied, since a view would keep the whole page in memory for as long as the log.
      const log = this.parse({
        bytes: new Uint8Array(stored.bytes),
        certificate: new Uint8Array(stored.certificate),
      });
      if (log.author !== author || !chain.isNext(log) || !chain.hasRoom || !this.isValid(log)) break;
      this.events.certified(log);
      this.append(log);
    }
    this.pursuits[author]?.answered(peer, chain.number - before, chain.number);
  }

  advance(): void {
    this.chains.forEach((chain, author) => {
      const held = chain.number;
      if (chain.highest && chain.highest.number > held) this.complete(chain.highest);
      // Execution has had its go in this turn, and may be waiting for that log.
      if (chain.number > held) this.context.wakeAt(this.context.nowMs);
      if (!chain.hasRoom) return;
      const head = chain.highest && chain.highest.number > chain.number ? chain.highest : undefined;
      const peer = this.pursuits[author]?.next(chain.number, head !== undefined);
      if (peer === undefined) return;
      // A faulty author may have kept the certificate from the very voters that hold the log.
      if (head) this.link.send(peer, { kind: 'order', head });
      this.link.send(peer, { kind: 'fetch-logs', from: { author, number: chain.number + 1 } });
    });
  }

  /** Joins a certificate to the proposal that it is for. */
  private complete(head: LogCertificate): void {
    const chain = this.chain(head.author);
    const log = this.events.proposalOf(head.author)?.log;
    if (log?.digest !== head.digest || !chain.isNext(log) || !chain.hasRoom) return;
    this.append(withCertificate(log, head.certificate));
  }

  private parse({ bytes, certificate }: StoredLog): CertifiedLog {
    return withCertificate(decodeLog(bytes, this.context.replicas), certificate);
  }

  private index(log: CertifiedLog): void {
    this.chain(log.author).append(log);
    this.events.appended(log);
  }
}
