// Signs this replica's logs and gathers their votes: the paper's pre-order and order steps.

import type { Context } from '../context/context.js';
import type { Chain } from './chain.js';
import { type Lead, OWN_PART } from './lead.js';
import {
  buildLog,
  type CertifiedLog,
  type Entry,
  logStatement,
  type Proposal,
  withCertificate,
} from './log.js';
import type { MempoolLink } from './messages.js';
import type { Candidate } from './pool.js';
import type { LogStore } from './ports.js';
import type { ReceiveOrder } from './receive-order.js';

const RESEND_MS = 500;
/** The least time from the last log to an empty one. */
const EMPTY_LOG_INTERVAL_MS = 500;

/** Turns the waiting entries into those of a log. An honest replica leaves them as they are. */
export type Compose = (entries: Entry[]) => Entry[];

interface Outstanding extends Proposal {
  statement: Uint8Array;
  shares: Map<number, Uint8Array>;
  resendAtMs: number;
  unshared: boolean;
  /** It was signed in this run of the process. */
  isFresh: boolean;
}

export class Author {
  private outstanding: Outstanding | undefined;
  private signedAtMs = Number.NEGATIVE_INFINITY;
  private nudged = false;

  constructor(
    private readonly context: Context,
    private readonly link: MempoolLink,
    private readonly chain: Chain,
    private readonly order: ReceiveOrder,
    private readonly logs: LogStore,
    private readonly compose: Compose,
    private readonly lead: Lead,
  ) {}

  get proposal(): Proposal | undefined {
    return this.outstanding?.log.number === this.chain.number + 1 ? this.outstanding : undefined;
  }

  /** Stores a log as the outstanding one. A different one after a crash would split the votes for good. */
  propose({ log, share }: Proposal, isFresh = false): Outstanding {
    const { cluster, self } = this.context;
    this.logs.saveProposal(self, log.number, log.bytes, share);
    const statement = logStatement(cluster.epochId, log);
    this.outstanding = {
      log,
      share,
      statement,
      shares: new Map([[self, share]]),
      resendAtMs: 0,
      unshared: true,
      isFresh,
    };
    return this.outstanding;
  }

  /** Returns the log once this vote completes its certificate. */
  countVote(voter: number, number: number, share: Uint8Array): CertifiedLog | undefined {
    const { certificates, quorum } = this.context;
    if (!this.outstanding || this.proposal?.log.number !== number) return undefined;
    const { log, statement, shares, unshared } = this.outstanding;
    if (shares.has(voter) || !certificates.verifyShare(voter, statement, share)) return undefined;
    shares.set(voter, share);
    if (shares.size < quorum) return undefined;
    if (this.outstanding.isFresh) this.context.roundTrip.logs.add(this.context.nowMs - this.signedAtMs);
    const certified = withCertificate(log, certificates.combine(statement, shares));
    // Others learn of the log from the next block, unless they have to relay from it first.
    this.link[unshared ? 'broadcast' : 'tellProposer']({ kind: 'order', head: certified });
    return certified;
  }

  resendSoon(): void {
    if (this.outstanding) this.outstanding.resendAtMs = 0;
  }

  /** A peer that lost its disk votes again only once this chain has grown, which on an idle cluster it would not. */
  nudge(): void {
    this.nudged = true;
  }

  /** `maySign` is false while this replica catches up, as it would log what has long been ordered. */
  advance(intervalMs: number, maySign: boolean): void {
    const { context } = this;
    if (this.outstanding && this.proposal) {
      if (context.isDue(this.outstanding.resendAtMs)) this.send(this.outstanding, true);
    } else if (maySign && this.chain.hasRoom && (this.nudged || !this.order.isEmpty)) {
      if (context.isDue(this.signedAtMs + (this.order.isEmpty ? EMPTY_LOG_INTERVAL_MS : intervalMs)))
        this.sign();
    }
  }

  private sign(): void {
    const { context, chain, order } = this;
    const { unshared } = order;
    const entries = this.compose(order.take((introduced) => this.withinLead(introduced)));
    if (entries.length === 0 && !this.nudged) return;
    this.nudged = false;
    this.signedAtMs = context.nowMs;
    const log = buildLog({ author: context.self, number: chain.number + 1 }, chain.digest, entries);
    const share = context.certificates.share(logStatement(context.cluster.epochId, log));
    this.send(this.propose({ log, share }, true), unshared);
  }

  /** A larger log would wait for its votes, and all that it relays would wait with it. */
  private withinLead(introduced: readonly Candidate[]): number {
    const waitMs = this.lead.waitsMs(this.chain, introduced, OWN_PART);
    let count = 0;
    while (count < introduced.length && this.context.isDue(this.signedAtMs + waitMs(count + 1))) count++;
    return count < introduced.length && this.lead.isNeeded(this.context.self, introduced)
      ? introduced.length
      : count;
  }

  private send(outstanding: Outstanding, unshared: boolean): void {
    this.link.broadcast({ kind: 'pre-order', proposal: outstanding, unshared });
    outstanding.unshared = unshared;
    outstanding.resendAtMs = this.context.nowMs + RESEND_MS;
    this.context.wakeAt(outstanding.resendAtMs);
  }
}
