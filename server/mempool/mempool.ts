// Joins intake, this replica's own logs, its votes and the certified chains.

import { decode } from '../../sdk/protocol/codec.js';
import { type Command, decodeCommand } from '../../sdk/protocol/command.js';
import { Allowance } from '../context/allowance.js';
import type { Context, Link } from '../context/context.js';
import { LEAST_BODY_MS, type Pace } from '../context/pacing.js';
import type { AgreedLog, Picked } from '../ordering/types.js';
import { type Admission, CommandRules, type Origin, refuse, slotConflict, slotPruned } from './admission.js';
import { Author, type Compose } from './author.js';
import { BodyFetcher } from './body-fetcher.js';
import { CertifiedLogs } from './certified-logs.js';
import { Chain } from './chain.js';
import { Forwarder } from './forwarder.js';
import { Intake } from './intake.js';
import { Lead } from './lead.js';
import {
  CARRIED,
  type CertifiedLog,
  decodeLog,
  type Entry,
  type LogCertificate,
  logStatement,
  type Proposal,
  readEntry,
} from './log.js';
import { decodeMempoolMessage, encodeMempoolMessage, type MempoolLink } from './messages.js';
import { type Candidate, claimOf, Pool } from './pool.js';
import type { BodyStore, ExecutedCommands, LogStore, TakenSlots } from './ports.js';
import { ReceiveOrder } from './receive-order.js';
import { Voter } from './voter.js';
import { Wave } from './wave.js';

/** How far the rule has read one author's chain, and the oldest log in which it has an open entry. */
export interface ChainCursor {
  agreed: number;
  oldestOpen: number;
  /** The author's last agreed stamp. */
  stampUs: number;
}

export interface MempoolOptions {
  link: Link;
  bodies: BodyStore;
  logs: LogStore;
  taken: TakenSlots;
  compose: Compose;
  nextProposer(): number;
}

export class Mempool {
  readonly pool: Pool;
  readonly logs: CertifiedLogs;
  readonly order: ReceiveOrder;
  readonly intake: Intake;
  readonly author: Author;
  readonly wave: Wave;
  /** By author. There is none for this replica's own logs. */
  readonly voters = new Map<number, Voter>();
  /** After a lost disk, nothing is logged until the replica has its own chain back. */
  suspended = false;
  private readonly lead: Lead;
  private readonly forwarder: Forwarder;
  private readonly rules: CommandRules;
  readonly fetcher: BodyFetcher;
  private readonly newKeys: Allowance;

  constructor(
    private readonly context: Context,
    private readonly options: MempoolOptions,
  ) {
    const { bodies, logs } = options;
    const link: MempoolLink = {
      send: (to, message) => options.link.send(to, encodeMempoolMessage(message)),
      sendSoon: (to, message) => options.link.sendSoon(to, encodeMempoolMessage(message)),
      broadcast: (message) => options.link.broadcast(encodeMempoolMessage(message)),
      tellProposer: (message) =>
        options.link.broadcastLazily(encodeMempoolMessage(message), options.nextProposer()),
    };
    const { newKeysPerSecond } = context.tuning;
    this.newKeys = new Allowance(newKeysPerSecond / 1000, Math.max(1, newKeysPerSecond));
    this.rules = new CommandRules(context.cluster, context.switches);
    this.pool = new Pool(context.replicas, bodies, options.taken);
    this.fetcher = new BodyFetcher(context, link, this.pool, this.rules, bodies);
    this.order = new ReceiveOrder(context, this.pool, bodies);
    this.intake = new Intake(context, this.pool, this.order, this.rules, bodies);
    this.logs = new CertifiedLogs(context, link, logs, {
      proposalOf: (author) =>
        author === context.self ? this.author.proposal : this.voters.get(author)?.pinned,
      certified: (head) => this.checkOwnSignature(head),
      appended: (log) => this.index(log),
    });
    // A learner stamps commands and keeps their order, but its chain stays empty.
    const own = context.isMember ? this.logs.chain(context.self) : new Chain();
    const lead = new Lead(context, this.logs.chains);
    this.lead = lead;
    this.forwarder = new Forwarder(context, link, this.pool, this.rules, this.intake, this.order, lead);
    this.author = new Author(context, link, own, this.order, logs, options.compose, lead);
    const parts = { link, pool: this.pool, fetcher: this.fetcher, logs, lead };
    for (const peer of context.isMember ? context.others : [])
      this.voters.set(peer, new Voter(context, peer, this.logs.chain(peer), parts));
    this.wave = new Wave(context, this.logs, own, this.author, this.voters);
  }

  /**
   * About how many commands are on their way. The pool's size would count invented and held-back ones, which can
   * stay, and the largest backlog could be a faulty author's.
   */
  get load(): number {
    const backlogs = this.logs.chains.map(({ backlog }) => backlog.commands).sort((a, b) => b - a);
    return Math.max(backlogs[this.context.faults] ?? 0, this.order.backlog.used.commands);
  }

  /** Rebuilds memory from disk. Returns the agreed logs that may hold open entries. */
  restore(cursors: readonly ChainCursor[]): AgreedLog[] {
    const { context, pool } = this;
    const stored = Array.from(this.options.bodies.pending(), ({ id, body, held, entry }) => {
      const candidate = pool.obtain(claimOf(decodeCommand(context.cluster.id, body)));
      pool.attach(candidate, id, body);
      return {
        candidate,
        held,
        entry: entry && decode(entry, (reader) => readEntry(reader, context.replicas)),
      };
    });
    cursors.forEach(({ agreed, oldestOpen, stampUs }, author) => {
      this.logs.chain(author).agreedStampUs = stampUs;
      if (author === context.self) this.order.stamps.recall(stampUs);
      // The last agreed log is always read, as it may be the chain's head.
      this.logs.restore(author, Math.max(1, Math.min(agreed, oldestOpen)));
      const signed = this.options.logs.proposal(author, this.logs.chain(author).number + 1);
      const proposal = signed && { log: decodeLog(signed.bytes, context.replicas), share: signed.share };
      if (proposal && author === context.self) this.takeUp(proposal);
      else if (proposal) this.voters.get(author)?.restoreVote(proposal);
    });

    const unsigned: { candidate: Candidate; entry: Entry }[] = [];
    for (const { candidate, held, entry } of stored) {
      if (candidate.own || pool.isTaken(candidate)) continue;
      if (entry) unsigned.push({ candidate, entry });
      else if (held) this.intake.hold(candidate, { sentToAll: false });
      else pool.discardIfUnused(candidate);
    }
    unsigned.sort((a, b) => a.entry.timestamp - b.entry.timestamp);
    for (const { candidate, entry } of unsigned) this.order.requeue(candidate, entry);
    return this.agree(cursors.map(({ agreed }) => agreed)) ?? [];
  }

  /** Makes a log that this replica signed earlier its outstanding one. */
  takeUp(proposal: Proposal): void {
    this.author.propose(proposal);
    for (const entry of proposal.log.entries) {
      if (!this.pool.isTaken(entry)) this.order.markOwn(this.pool.obtain(entry), entry);
    }
  }

  submit(command: Command, origin: Origin, executed: ExecutedCommands): Admission {
    const { pool, rules } = this;
    const refusal =
      rules.checkForm(command) ?? (origin.isHandedOver ? undefined : rules.checkSealing(command));
    if (refusal) return refusal;
    if (!pool.isTaken(command)) {
      if (!this.suspended) return this.submitNew(command, origin);
      return refuse('recovering', 'this replica is getting its history back from its peers');
    }
    const forged = rules.checkSignature(command);
    if (forged) return forged;
    const winner = pool.find(claimOf(command));
    if (winner && winner.bodyId === undefined) pool.store(winner, command.body);
    if (winner) return { status: 'accepted' };
    const position = executed.positionOf(command.digest);
    if (position !== undefined) return { status: 'committed', position };
    return executed.isPruned(command) ? slotPruned(command) : slotConflict(command);
  }

  /** Each key takes a row of the state for ever. */
  private submitNew(command: Command, origin: Origin): Admission {
    if (command.sequence > 1 || origin.isUrgent || this.pool.find(claimOf(command)))
      return this.forwarder.submit(command, origin);
    const { nowMs } = this.context;
    if (this.newKeys.balance(nowMs) < 1)
      return refuse('backlog-full', 'this replica takes the first commands of new keys no faster');
    const admission = this.forwarder.submit(command, origin);
    if (admission.status !== 'refused') this.newKeys.spend(1, nowMs);
    return admission;
  }

  receive(from: number, bytes: Uint8Array): void {
    const message = decodeMempoolMessage(bytes, this.context.replicas);
    switch (message.kind) {
      case 'pre-order': {
        const { proposal, unshared } = message;
        if (proposal.log.author !== from || !this.isSigned(proposal)) break;
        this.logs.peerHas(from, { author: from, number: proposal.log.number - 1 });
        for (const { source } of proposal.log.entries)
          if (source && source !== CARRIED) this.logs.peerHas(from, source);
        this.voters.get(from)?.receive(proposal, unshared);
        break;
      }
      case 'vote': {
        const log = this.author.countVote(from, message.number, message.share);
        if (log) this.logs.append(log);
        break;
      }
      case 'order':
        this.logs.offer(message.head);
        break;
      case 'fetch-logs':
        this.logs.serve(from, message.from);
        break;
      case 'logs':
        this.logs.receivePage(from, message.author, message.logs);
        break;
      case 'fetch-bodies':
        this.fetcher.serve(from, message.author, message.digests);
        break;
      case 'bodies':
        this.fetcher.receive(from, message.author, message.bodies);
        break;
      case 'forward':
        if (!this.suspended) this.forwarder.receive(from, message.body);
    }
  }

  isSigned({ log, share }: Proposal): boolean {
    const { certificates, cluster } = this.context;
    return certificates.verifyShare(log.author, logStatement(cluster.epochId, log), share);
  }

  advance({ stretchMs, bodyMs }: Pace, maySign: boolean): void {
    // Pings show how busy replicas really are. The stretch is easily raised by a client that sends to only some.
    this.fetcher.graceMs = Math.min(bodyMs, LEAST_BODY_MS + this.context.roundTrip.pings.ms);
    for (const voter of this.voters.values()) voter.advance();
    if (!this.suspended) {
      this.intake.advance();
      const { orderingIntervalMs } = this.context.tuning;
      const intervalMs = orderingIntervalMs + (this.wave.isOver ? 0 : stretchMs);
      this.author.advance(intervalMs, maySign && this.context.isMember);
    }
    this.fetcher.advance();
  }

  /** The logs that a decided order-batch adds, or undefined while one of them is missing. */
  agree(heads: readonly number[]): AgreedLog[] | undefined {
    const { chains } = this.logs;
    if (chains.some((chain, author) => chain.number < (heads[author] ?? 0))) return undefined;
    const logs = chains.flatMap((chain, author) => chain.agree(heads[author] ?? 0));
    this.order.stamps.agreed(chains.map((chain) => chain.agreedStampUs));
    this.pool.version++;
    this.wave.agreed();
    return logs;
  }

  /** Call with the picks that followed from `agree`. Only the winners stay, until they are executed. */
  take(picks: readonly Picked[]): ChainCursor[] {
    for (const pick of picks) {
      for (const candidate of this.pool.inSlot(pick.proposer, pick.sequence)) {
        for (const author of candidate.introducedBy) this.countBacklog(author, candidate, -1);
        this.intake.slotTaken(candidate);
        this.lead.slotTaken(candidate);
        if (candidate.digest !== pick.digest) this.pool.discard(candidate);
      }
    }
    if (!this.context.isMember) this.order.dropTaken();
    for (const voter of this.voters.values()) voter.waste.picked(picks.length);
    return this.logs.chains.map((chain) => {
      chain.trim(this.pool);
      return { agreed: chain.agreed, oldestOpen: chain.oldestOpen, stampUs: chain.agreedStampUs };
    });
  }

  executed({ proposer, sequence }: Picked): void {
    for (const candidate of this.pool.inSlot(proposer, sequence)) this.pool.forget(candidate);
  }

  private index(log: CertifiedLog): void {
    const { author } = log;
    const { pool, context } = this;
    for (const entry of log.entries) {
      if (author === context.self) this.order.stamps.recall(entry.timestamp);
      if (pool.isTaken(entry)) continue;
      const candidate = pool.obtain(entry);
      if (candidate.loggedIn[author]) continue;
      candidate.loggedIn[author] = log.number;
      this.lead.logged(candidate);
      if (!entry.source) {
        candidate.introducedBy.push(author);
        this.countBacklog(author, candidate, 1);
      }
      if (entry.source === CARRIED) {
        const { carried } = this.logs.chain(author);
        carried.commands++;
        carried.bytes += entry.size;
      }
      if (author === context.self) {
        this.order.markOwn(candidate, entry);
        candidate.certifiedAtMs = context.nowMs;
      }
      this.intake.relay(candidate);
      this.fetcher.want(candidate, author, false);
    }
    pool.version++;
    this.lead.observe(author);
    this.voters.get(author)?.chainGrew(log);
  }

  private countBacklog(author: number, candidate: Candidate, sign: 1 | -1): void {
    const { backlog } = this.logs.chain(author);
    backlog.commands += sign;
    backlog.bytes += sign * candidate.size;
  }

  private checkOwnSignature(head: LogCertificate): void {
    const { context } = this;
    const voter = this.voters.get(head.author);
    if (this.suspended || !context.isMember || (voter && head.number <= voter.abstainThrough)) return;
    if (voter && !context.certificates.shareIn(head.certificate, context.self)) return;
    const signed = voter ? voter.voted : this.author.proposal;
    if (signed?.log.digest !== head.digest)
      context.haltForStaleDisk(`log ${head.number} of replica ${head.author}`);
  }
}
