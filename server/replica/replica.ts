// Joins mempool, consensus, ordering and execution into one state machine.

import type { Hex } from '../../sdk/protocol/bytes.js';
import { Reader } from '../../sdk/protocol/codec.js';
import type { Command } from '../../sdk/protocol/command.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { BatchHost } from '../consensus/batch-host.js';
import type { CreateEngine, Engine } from '../consensus/engine.js';
import { createHotStuff } from '../consensus/hotstuff/hotstuff.js';
import { Context, FIRST_GUEST, type Identity, type Instant, type Link } from '../context/context.js';
import { DamageError } from '../context/damage.js';
import { type Pace, paceOf } from '../context/pacing.js';
import { Checkpoints } from '../execution/checkpoints.js';
import { Executor } from '../execution/executor.js';
import type { BatchEnd, CommandRunner } from '../execution/ports.js';
import type { Admission, Origin } from '../mempool/admission.js';
import type { Compose } from '../mempool/author.js';
import { Mempool } from '../mempool/mempool.js';
import { Opener } from '../sealing/opener.js';
import type { Store } from '../storage/store.js';
import type { Core, CoreStatus, Effects, Notice, PeerReport, ProposerStatus } from './core.js';
import { CHANNELS, decodeReplicaMessage, encodeReplicaMessage, type Heartbeat } from './messages.js';
import { Outbox } from './outbox.js';
import { Pinger } from './pinger.js';
import { Recovery } from './recovery.js';

export const HEARTBEAT_MS = 1000;
const UNDECIDED_LAG_HEIGHTS = 16;
/** More than a faulty peer can cause by answering a fetch slowly, or it could keep this replica's logs out. */
const UNEXECUTED_LAG_HEIGHTS = 512;

export interface ReplicaOptions extends Identity {
  store: Store;
  /** Without one, the replica only orders. */
  runner?: CommandRunner;
  compose?: Compose;
  createEngine?: CreateEngine;
  afterBatch?: (end: BatchEnd) => void;
}

export class Replica implements Core {
  private readonly context: Context;
  private readonly store: Store;
  private readonly executor: Executor;
  private readonly mempool: Mempool;
  private readonly engine: Engine;
  private readonly checkpoints: Checkpoints;
  private readonly sealing: Opener;
  private readonly recovery: Recovery;
  private readonly pinger: Pinger;
  private readonly outbox: Outbox;
  private readonly link: Link;
  private readonly reports = new Map<number, PeerReport>();
  private readonly sentGarbage = new Set<number>();
  private readonly notices: Notice[] = [];
  private heartbeatAtMs = 0;

  /** Resumes from the store. The caller holds a transaction open, as in any turn. */
  constructor(options: ReplicaOptions, now: Instant) {
    const { store, compose = (entries) => entries, createEngine = createHotStuff } = options;
    const context = new Context(options, (conflict) => {
      if (!store.conflicts.add(conflict)) return;
      this.notify('warn', `replica ${conflict.replica} signed two conflicting ${conflict.kind} messages`);
    });
    context.now = now;
    this.context = context;
    this.store = store;
    this.outbox = new Outbox(context);
    this.link = this.outbox.linkOn('replica');
    this.pinger = new Pinger(context, this.link);
    this.sealing = new Opener(context, this.outbox.linkOn('sealing'), store.evidence);
    const executor = new Executor(context, store, options.runner, this.sealing, options.afterBatch);
    const { bodies, logs, consensus, meta } = store;
    const mempool = new Mempool(context, {
      link: this.outbox.linkOn('mempool'),
      bodies,
      logs,
      taken: executor,
      compose,
      nextProposer: () => this.engine.nextProposer(),
    });
    this.executor = executor;
    this.mempool = mempool;
    executor.restore(mempool);
    executor.decidedHeight = consensus.decidedHeight();

    const host = new BatchHost(context, {
      logs: mempool.logs,
      wave: mempool.wave,
      pace: () => this.pace,
      onDecision: (decision) => {
        consensus.addDecision(decision);
        executor.decidedHeight = decision.height;
      },
    });
    // Until recovery has set how far this replica abstains, its old signatures prove nothing about its disk.
    mempool.suspended = true;
    for (
      let next = consensus.nextDecision(executor.height);
      next;
      next = consensus.nextDecision(next.height)
    ) {
      host.recall(next.payload);
    }
    this.engine = createEngine(host, { context, link: this.outbox.linkOn('engine'), store: consensus });
    mempool.suspended = false;
    this.checkpoints = new Checkpoints(
      context,
      this.outbox.linkOn('checkpoints'),
      store.checkpoints,
      executor.position,
    );
    // The first certificate of an epoch tells those who have left that they may go.
    if (
      context.cluster.epoch > 0 &&
      !mempool.author.proposal &&
      mempool.logs.chains[context.self]?.number === 0
    )
      mempool.author.nudge();
    this.recovery = new Recovery(context, {
      link: this.link,
      meta,
      mempool,
      engine: this.engine,
      notify: (level, message) => this.notify(level, message),
    });
  }

  submit(command: Command, origin: Origin, now: Instant): Admission {
    this.context.now = now;
    return this.mempool.submit(command, origin, this.store.commitments);
  }

  receive(from: number, message: Uint8Array, now: Instant): boolean {
    this.context.now = now;
    this.context.wasHelped = false;
    try {
      const channel = new Reader(message).choice(CHANNELS);
      const bytes = message.subarray(1);
      if (channel === 'replica') this.receiveOwn(from, bytes);
      else this[channel].receive(from, bytes);
    } catch (error) {
      // A peer that asks for a damaged record gets no answer, and asks another.
      if (error instanceof DamageError) return false;
      if (!(error instanceof FormatError)) throw error;
      if (!this.sentGarbage.has(from))
        this.notify('warn', `replica ${from} sent a malformed message: ${error.message}`);
      this.sentGarbage.add(from);
    }
    return this.context.wasHelped;
  }

  linkChanged(peer: number, up: boolean, now: Instant): void {
    this.context.now = now;
    this.context.peers.setLink(peer, up);
    if (!up) return;
    this.link.send(peer, this.heartbeat());
    this.engine.connected(peer);
    this.mempool.author.resendSoon();
  }

  advance(now: Instant): Effects {
    const { context, mempool, executor, checkpoints } = this;
    context.now = now;
    context.wakeAtMs = Number.POSITIVE_INFINITY;
    this.engine.advance();
    const executed = executor
      .advance(mempool)
      .map((batch) => Object.assign(batch, { signature: checkpoints.sign(batch.checkpoint, batch.relayed) }));
    mempool.logs.advance();
    this.recovery.advance(executor.height);
    const { pace } = this;
    const outstanding = mempool.author.proposal;
    mempool.advance(pace, !this.isCatchingUp);
    if (mempool.author.proposal !== outstanding) this.pinger.ping();
    checkpoints.advance();
    if (context.isDue(this.heartbeatAtMs)) {
      this.link.broadcast(this.heartbeat());
      this.heartbeatAtMs = context.nowMs + HEARTBEAT_MS;
      context.wakeAt(this.heartbeatAtMs);
    }

    const messages = this.outbox.take(mempool.wave.expectsLogs ? pace.voteMs : 0, pace.lazyMs);
    const notices = this.notices.splice(0);
    const { receiptPosition } = checkpoints;
    return { messages, executed, notices, receiptPosition, wakeAtMs: context.wakeAtMs, halt: context.halt };
  }

  status(): CoreStatus {
    const { executor, mempool } = this;
    const { round, leader, timeouts } = this.engine.status();
    return {
      round,
      leader,
      timeouts,
      abstaining: this.recovery.abstaining,
      position: executor.position,
      receiptPosition: this.checkpoints.receiptPosition,
      decidedHeight: executor.decidedHeight,
      executedHeight: executor.height,
      recovering: this.recovery.active,
      isCut: executor.isCut,
      pending: mempool.pool.size,
      open: executor.rule.openCount,
      backlog: { ...mempool.order.backlog.used },
      heldBack: { ...mempool.intake.heldBudget.used },
      logs: mempool.logs.chains.map((chain) => chain.number),
      peers: [...this.reports.values()],
    };
  }

  proposer(key: Hex): ProposerStatus {
    const { executor, mempool } = this;
    let nextSequence = executor.releasedThrough(key) + 1;
    while (executor.isTaken(key, nextSequence) || mempool.order.fills(key, nextSequence)) nextSequence++;
    const heldBack = mempool.intake.heldBackOf(key).map(({ sequence, digest }) => ({ sequence, digest }));
    heldBack.sort((a, b) => a.sequence - b.sequence);
    return { committedSequence: this.store.commitments.lastSequence(key), nextSequence, heldBack };
  }

  hasUsedItsPart(proposer: Hex): boolean {
    return this.mempool.order.backlog.hasUsedItsPart(proposer);
  }

  get load(): number {
    return this.mempool.load;
  }

  get roundTripMs(): number {
    return this.context.roundTrip.leastMs;
  }

  isPending(digest: Hex): boolean {
    return this.mempool.pool.byDigest(digest) !== undefined;
  }

  private get isCatchingUp(): boolean {
    const { decidedHeight, height } = this.executor;
    let ahead = 0;
    for (const report of this.reports.values())
      if (report.decidedHeight > decidedHeight + UNDECIDED_LAG_HEIGHTS) ahead++;
    return ahead > this.context.faults || decidedHeight > height + UNEXECUTED_LAG_HEIGHTS;
  }

  private get pace(): Pace {
    return paceOf(this.context.tuning, this.load);
  }

  private receiveOwn(from: number, bytes: Uint8Array): void {
    const { context } = this;
    const message = decodeReplicaMessage(bytes, context.replicas);
    if (message.kind === 'heartbeat') this.hear(from, message.heartbeat);
    else if (from >= FIRST_GUEST || !context.isMember) return;
    else if (message.kind === 'recover') this.recovery.answer(from, message.nonce);
    else if (message.kind === 'report') this.recovery.receive(from, message.report);
    else if (message.kind === 'nudge') this.mempool.author.nudge();
    else if (message.kind === 'ping') this.pinger.answer(from, message.name);
    else if (message.kind === 'pong') this.pinger.answered(from, message.name);
  }

  private hear(from: number, { position, decidedHeight, wallUs, logs }: Heartbeat): void {
    const { context } = this;
    if (!context.peers.sources.includes(from)) return;
    this.engine.peerDecided(from, decidedHeight);
    for (const [author, number] of logs.entries()) this.mempool.logs.peerHas(from, { author, number });
    // Every count of f+1 is among members.
    if (from >= FIRST_GUEST) return;
    const clockOffsetMs = Math.round((wallUs - context.now.wallUs) / 1000);
    this.reports.set(from, {
      replica: from,
      position,
      decidedHeight,
      clockOffsetMs,
      heardAtMs: context.nowMs,
    });
    context.clocks.heard(from, wallUs, context.now);
  }

  /** Heartbeats are how a replica that missed the last messages of a now idle cluster finds out. */
  private heartbeat(): Uint8Array {
    const { position, decidedHeight } = this.executor;
    const logs = this.mempool.logs.chains.map((chain) => chain.number);
    const heartbeat = { position, decidedHeight, wallUs: this.context.now.wallUs, logs };
    return encodeReplicaMessage({ kind: 'heartbeat', heartbeat });
  }

  private notify(level: Notice['level'], message: string): void {
    this.notices.push({ level, message });
  }
}
