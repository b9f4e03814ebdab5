// Plain HotStuff, to measure what fairness costs: the same engine, checks, storage and replies, with the leader's
// own order of arrival. Its blocks carry digests and have no size limit, and it counts on clients to reach every
// replica. That flatters it, and makes it fit for nothing but the benchmark.
import { type Hex, NO_BYTES } from '../../sdk/protocol/bytes.js';
import { decode, Reader, Writer } from '../../sdk/protocol/codec.js';
import type { Command, Slot } from '../../sdk/protocol/command.js';
import type { Decision, Engine, EngineHost } from '../consensus/engine.js';
import { createHotStuff } from '../consensus/hotstuff/hotstuff.js';
import { Context, type Instant } from '../context/context.js';
import { paceOf } from '../context/pacing.js';
import { Checkpoints } from '../execution/checkpoints.js';
import { CommitmentChain } from '../execution/commitment-chain.js';
import { type Admission, CommandRules, type Origin } from '../mempool/admission.js';
import type { Core, CoreStatus, Effects, ExecutedBatch, ProposerStatus } from '../replica/core.js';
import { CHANNELS } from '../replica/messages.js';
import { Outbox } from '../replica/outbox.js';
import type { ReplicaOptions } from '../replica/replica.js';
import type { Store } from '../storage/store.js';

const digestsIn = (payload: Uint8Array): Hex[] =>
  payload.length === 0 ? [] : decode(payload, (reader) => reader.list(payload.length, () => reader.hex()));

export class PlainHotStuff implements Core, EngineHost {
  private readonly context: Context;
  private readonly store: Store;
  private readonly outbox: Outbox;
  private readonly rules: CommandRules;
  private readonly chain: CommitmentChain;
  private readonly checkpoints: Checkpoints;
  private readonly engine: Engine;
  /** In the order of arrival. */
  private readonly pending = new Map<Hex, Slot & { bodyId: number }>();
  private readonly decided: { height: number; digests: Hex[] }[] = [];
  private readonly decidedDigests = new Set<Hex>();
  private readonly executedSequences = new Map<Hex, number>();

  constructor(options: ReplicaOptions, now: Instant) {
    const { store } = options;
    const context = new Context(options, (conflict) => store.conflicts.add(conflict));
    context.now = now;
    this.context = context;
    this.store = store;
    this.outbox = new Outbox(context);
    this.rules = new CommandRules(options.cluster);
    this.chain = new CommitmentChain(options.cluster, store, options.runner);
    const signatures = this.outbox.linkOn('checkpoints');
    this.checkpoints = new Checkpoints(context, signatures, store.checkpoints, this.chain.position);
    this.engine = createHotStuff(this, {
      context,
      link: this.outbox.linkOn('engine'),
      store: store.consensus,
    });
  }

  submit(command: Command, _origin: Origin): Admission {
    const { proposer, sequence, digest, body } = command;
    const refusal = this.rules.checkForm(command) ?? this.rules.checkSignature(command);
    if (refusal) return refusal;
    const isOld = sequence <= (this.executedSequences.get(proposer) ?? 0);
    const position = isOld ? this.store.commitments.positionOf(digest) : undefined;
    if (position !== undefined) return { status: 'committed', position };
    if (!this.pending.has(digest)) {
      this.pending.set(digest, { proposer, sequence, bodyId: this.store.bodies.add(body, false, undefined) });
    }
    return { status: 'accepted' };
  }

  receive(from: number, message: Uint8Array, now: Instant): boolean {
    this.context.now = now;
    const part = new Reader(message).choice(CHANNELS) === 'engine' ? this.engine : this.checkpoints;
    part.receive(from, message.subarray(1));
    return false;
  }

  linkChanged(peer: number, up: boolean): void {
    this.context.peers.setLink(peer, up);
    if (up) this.engine.connected(peer);
  }

  advance(now: Instant): Effects {
    const { context, checkpoints } = this;
    context.now = now;
    context.wakeAtMs = Number.POSITIVE_INFINITY;
    this.engine.advance();
    const executed = this.execute();
    checkpoints.advance();
    const messages = this.outbox.take(0, paceOf(context.tuning, this.pending.size).lazyMs);
    const { wakeAtMs, halt } = context;
    const { receiptPosition } = checkpoints;
    return { messages, executed, notices: [], receiptPosition, wakeAtMs, halt };
  }

  status(): CoreStatus {
    const decidedHeight = this.store.consensus.decidedHeight();
    const none = { commands: 0, bytes: 0 };
    return {
      ...this.engine.status(),
      position: this.chain.position,
      receiptPosition: this.checkpoints.receiptPosition,
      decidedHeight,
      executedHeight: (this.decided[0]?.height ?? decidedHeight + 1) - 1,
      recovering: false,
      pending: this.pending.size,
      open: 0,
      backlog: none,
      heldBack: none,
      logs: [],
      peers: [],
    };
  }

  proposer(key: Hex): ProposerStatus {
    const committedSequence = this.store.commitments.lastSequence(key);
    return { committedSequence, nextSequence: committedSequence + 1, heldBack: [] };
  }

  /** The benchmark limits what it has in flight. */
  hasUsedItsPart(): boolean {
    return false;
  }

  get load(): number {
    return this.pending.size;
  }

  isPending(digest: Hex): boolean {
    return this.pending.has(digest);
  }

  build(undecided: readonly Uint8Array[]): Uint8Array {
    const proposed = new Set(undecided.flatMap(digestsIn));
    const fresh = [...this.pending.keys()].filter(
      (digest) => !proposed.has(digest) && !this.decidedDigests.has(digest),
    );
    return fresh.length === 0
      ? NO_BYTES
      : new Writer().list(fresh, (out, digest) => out.hex(digest)).finish();
  }

  validate(): boolean {
    return true;
  }

  deliver(decision: Decision): void {
    this.store.consensus.addDecision(decision);
    const digests = digestsIn(decision.payload);
    for (const digest of digests) this.decidedDigests.add(digest);
    this.decided.push({ height: decision.height, digests });
  }

  hasWork(): boolean {
    for (const digest of this.pending.keys()) if (!this.decidedDigests.has(digest)) return true;
    return false;
  }

  gatherMs(): number {
    return paceOf(this.context.tuning, this.pending.size).leaderMs;
  }

  longestGatherMs(): number {
    return this.gatherMs();
  }

  /** Clients reach every replica, so there is nothing to tell. */
  remind(): void {}

  private execute(): ExecutedBatch[] {
    const executed: ExecutedBatch[] = [];
    for (let next = this.decided[0]; next; next = this.decided[0]) {
      const arrived = next.digests.every(
        (digest) => this.pending.has(digest) || this.store.commitments.positionOf(digest),
      );
      if (!arrived) break;
      this.decided.shift();
      for (const digest of next.digests) {
        this.decidedDigests.delete(digest);
        // A leader that had missed a block may have proposed its commands again.
        const command = this.pending.get(digest);
        if (!command || !this.pending.delete(digest)) continue;
        const { proposer, sequence, bodyId } = command;
        this.chain.append({ proposer, sequence, digest, path: 'forced', timestamp: 0 }, bodyId, next.height);
        this.executedSequences.set(proposer, sequence);
      }
      const batch = this.chain.closeBatch();
      if (batch)
        executed.push(
          Object.assign(batch, {
            stageTimes: [],
            verdicts: [],
            relayed: false,
            signature: this.checkpoints.sign(batch.checkpoint, false),
          }),
        );
    }
    return executed;
  }
}
