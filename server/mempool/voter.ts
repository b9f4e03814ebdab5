// Votes for one other author's logs. It never judges the order inside a log.

import type { Context } from '../context/context.js';
import { slotKey } from '../ordering/slot-key.js';
import type { BodyFetcher } from './body-fetcher.js';
import { carryLimitOf } from './carry-limit.js';
import type { Chain } from './chain.js';
import type { Lead } from './lead.js';
import { CARRIED, type Entry, type Log, type LogCertificate, logStatement, type Proposal } from './log.js';
import type { MempoolLink } from './messages.js';
import type { Candidate, Pool } from './pool.js';
import type { LogStore } from './ports.js';
import { WasteAllowance } from './waste-allowance.js';

interface Pin extends Proposal {
  unshared: boolean;
  voted: boolean;
  /** The commands whose bodies are kept for this log, once it has passed the checks that need none. */
  candidates: Candidate[] | undefined;
}

export interface VoterParts {
  link: MempoolLink;
  pool: Pool;
  fetcher: BodyFetcher;
  logs: LogStore;
  lead: Lead;
}

export class Voter {
  readonly waste: WasteAllowance;
  /** After a lost disk: logs up to this number may already have this replica's vote. */
  abstainThrough = 0;
  /** The first proposal for the chain's next number. No other gets this replica's vote. */
  private pin: Pin | undefined;
  /** A proposal that came before the certificate of the log that it follows. */
  private early: Pin | undefined;
  private checkedVersion = -1;
  /** When the last log that got this replica's vote was pinned. */
  private lastPinnedAtMs = Number.NEGATIVE_INFINITY;
  private pinnedAtMs = 0;

  constructor(
    private readonly context: Context,
    private readonly author: number,
    private readonly chain: Chain,
    private readonly parts: VoterParts,
  ) {
    this.waste = new WasteAllowance(context);
  }

  get pinned(): Proposal | undefined {
    return this.pin;
  }

  get voted(): Proposal | undefined {
    return this.pin?.voted ? this.pin : undefined;
  }

  /** The log that was voted for has commands that may have reached its author alone. */
  get isUnshared(): boolean {
    return this.pin?.voted === true && this.pin.unshared;
  }

  get abstaining(): boolean {
    return this.chain.number < this.abstainThrough;
  }

  restoreVote(proposal: Proposal): void {
    this.pin = {
      ...proposal,
      unshared: false,
      voted: true,
      candidates: this.parts.pool.keep(proposal.log.entries),
    };
  }

  /** Takes a proposal whose share was checked. */
  receive(proposal: Proposal, unshared: boolean): void {
    const { log } = proposal;
    const { head } = this.chain;
    const offered = { log, share: proposal.share, unshared, voted: false, candidates: undefined };
    if (head && log.number <= head.number) {
      this.compare(proposal, head);
      this.parts.link.send(this.author, { kind: 'order', head });
    } else if (log.number > this.chain.number + 1) {
      if (log.number > (this.early?.log.number ?? 0)) this.early = offered;
    } else if (!this.pin) {
      this.setPin(offered);
    } else if (this.pin.log.digest !== log.digest) {
      this.keepConflict(this.pin, log, proposal.share);
    } else if (this.pin.voted) {
      this.sendVote(log);
    }
  }

  /** Call when the chain has grown. */
  chainGrew(head: LogCertificate): void {
    if (this.pin) this.compare(this.pin, head);
    const next = this.early?.log.number === head.number + 1 ? this.early : undefined;
    if (this.early && this.early.log.number <= head.number + 1) this.early = undefined;
    this.setPin(next);
  }

  /** An author that lost its disk may have lost bodies too, so it is not held to a log that has no vote. */
  forgetUnvoted(): void {
    this.early = undefined;
    if (!this.pin?.voted) this.setPin(undefined);
  }

  advance(): void {
    const { pin } = this;
    const { pool, fetcher, logs } = this.parts;
    if (!pin || pin.voted || this.checkedVersion === pool.version) return;
    this.checkedVersion = pool.version;
    const { log } = pin;
    if (log.number <= this.abstainThrough) return;
    if (!pin.candidates) {
      if (!this.isAcceptable(log)) return;
      pin.candidates = pool.keep(log.entries);
      for (const candidate of pin.candidates) fetcher.want(candidate, this.author, pin.unshared);
    }
    if (!pool.hasBodies(pin.candidates)) return;
    // Counted now, as a slot may have been taken since the pin.
    const useful = pin.candidates.reduce((count, candidate) => count + Number(!pool.isTaken(candidate)), 0);
    if (!this.isWithinLead(log) || !this.waste.trySpend(log.entries.length - useful, useful)) {
      this.checkedVersion = -1;
      return;
    }
    pin.voted = true;
    this.lastPinnedAtMs = this.pinnedAtMs;
    logs.saveProposal(this.author, log.number, log.bytes, pin.share);
    this.sendVote(log);
  }

  /** If it is not yet, the replica is woken when it is. */
  private isWithinLead({ entries }: Log): boolean {
    const { pool, lead } = this.parts;
    const introduced = entries.flatMap(
      (entry) => (!entry.source && !pool.isTaken(entry) && pool.find(entry)) || [],
    );
    const waitMs = lead.waitsMs(this.chain, introduced, 1)(introduced.length);
    return this.context.isDue(this.lastPinnedAtMs + waitMs) || lead.isNeeded(this.author, introduced);
  }

  private setPin(pin: Pin | undefined): void {
    for (const candidate of this.pin?.candidates ?? []) this.parts.pool.letGo(candidate);
    this.pin = pin;
    this.pinnedAtMs = this.context.nowMs;
    this.checkedVersion = -1;
  }

  /** "No" may only mean that this replica lags the author, so the log is judged again as things change. */
  private isAcceptable(log: Log): boolean {
    const { pool } = this.parts;
    const { limits } = this.context.cluster;
    if (!this.chain.isNext(log) || !this.chain.hasRoom || this.hasGap(log)) return false;
    if (!this.mayCarry(log)) return false;
    let { commands, bytes } = this.chain.backlog;
    const seen = new Set<string>();
    const introduced = new Set<string>();
    for (const entry of log.entries) {
      if (pool.isTaken(entry)) continue;
      const loggedIn = pool.find(entry)?.loggedIn;
      if (loggedIn?.[this.author] || seen.has(entry.digest)) return false;
      seen.add(entry.digest);
      if (entry.source === CARRIED) continue;
      if (entry.source) {
        if (loggedIn?.[entry.source.author] !== entry.source.number) return false;
      } else {
        // An honest author takes one command for a slot from clients. So a slot has at most n rivals in all logs.
        const isRival = introduced.has(slotKey(entry)) || this.hasIntroduced(entry);
        if (isRival) return false;
        introduced.add(slotKey(entry));
        commands++;
        bytes += entry.size;
      }
    }
    const introducesNothing = commands === this.chain.backlog.commands;
    return introducesNothing || (commands <= limits.backlogCommands && bytes <= limits.backlogBytes);
  }

  private mayCarry(log: Log): boolean {
    const carried = log.entries.filter(({ source }) => source === CARRIED);
    if (carried.length === 0) return true;
    const limit = carryLimitOf(this.context.cluster);
    const { pool } = this.parts;
    let { commands, bytes } = this.chain.carried;
    const rivals = new Map<string, number>();
    for (const entry of carried) {
      if (pool.isTaken(entry)) continue;
      const earlier =
        rivals.get(slotKey(entry)) ??
        pool.inSlot(entry.proposer, entry.sequence).filter(({ loggedIn }) => loggedIn[this.author]).length;
      if (earlier >= limit.rivals) return false;
      rivals.set(slotKey(entry), earlier + 1);
      commands++;
      bytes += entry.size;
    }
    return log.number <= limit.logs && commands <= limit.commands && bytes <= limit.bytes;
  }

  private hasIntroduced({ proposer, sequence }: Entry): boolean {
    return this.parts.pool
      .inSlot(proposer, sequence)
      .some((rival) => rival.introducedBy.includes(this.author));
  }

  private hasGap(log: Log): boolean {
    const { pool } = this.parts;
    const inLog = new Map<string, Set<number>>();
    for (const { proposer, sequence } of log.entries) {
      inLog.set(proposer, (inLog.get(proposer) ?? new Set<number>()).add(sequence));
    }
    const follows = (entry: Entry): boolean =>
      pool.followsWithoutGap(
        entry,
        (earlier) =>
          inLog.get(entry.proposer)?.has(earlier) ||
          pool.inSlot(entry.proposer, earlier).some((candidate) => candidate.loggedIn[this.author]),
      );
    return !log.entries.every(follows);
  }

  private sendVote(log: Log): void {
    const { certificates, cluster } = this.context;
    const share = certificates.share(logStatement(cluster.epochId, log));
    this.parts.link.sendSoon(this.author, { kind: 'vote', number: log.number, share });
  }

  private compare(proposal: Proposal, head: LogCertificate): void {
    if (proposal.log.number !== head.number || proposal.log.digest === head.digest) return;
    const share = this.context.certificates.shareIn(head.certificate, this.author);
    if (share) this.keepConflict(proposal, head, share);
  }

  private keepConflict(first: Proposal, other: Log | LogCertificate, signature: Uint8Array): void {
    const { epochId } = this.context.cluster;
    this.context.keepConflict({
      kind: 'log',
      replica: this.author,
      first: { statement: logStatement(epochId, first.log), signature: first.share },
      second: { statement: logStatement(epochId, other), signature },
    });
  }
}
