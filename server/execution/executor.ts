// Takes decided order-batches one at a time through the ordering rule and the application, to commitments.

import { sealingOf } from '../../sdk/protocol/cluster.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import { unwrap } from '../../sdk/protocol/sealing/envelope.js';
import type { Verdict } from '../../sdk/protocol/sealing/record.js';
import { decodeOrderBatch, raiseHeads } from '../consensus/order-batch.js';
import type { Context } from '../context/context.js';
import type { ChainCursor, Mempool } from '../mempool/mempool.js';
import type { Pool } from '../mempool/pool.js';
import type { BodyStore, TakenSlots } from '../mempool/ports.js';
import { OrderingRule } from '../ordering/rule.js';
import { slotKey } from '../ordering/slot-key.js';
import type { Picked, RuleOutput } from '../ordering/types.js';
import type { Evidence } from '../sealing/messages.js';
import type { Opener } from '../sealing/opener.js';
import type { SealedCommand } from '../sealing/opening.js';
import { type CommitmentBatch, CommitmentChain } from './commitment-chain.js';
import type { BatchEnd, CommandRunner, CommitmentStore, DecisionSource, PickAt, RuleStore } from './ports.js';
import { ReleasedSequences } from './released-sequences.js';
import { weightOfBatches, weightOfCommands } from './weight.js';

/** A replica that is catching up must go on answering. */
const MAX_BATCHES_A_TURN = 64;
/** So many decisions later, peers' answers for a batch have come or were missed. */
const BEHIND_HEIGHTS = 8;
/** So much of a batch's envelopes stays in memory from the answer to the verdict. The rest is read twice. */
const KEPT_ENVELOPE_BYTES = 8 * 1024 * 1024;

/** How long a command spent in each stage here. Unknown for one that this replica did not log in time. */
export interface StageTimes {
  /** From being logged to the log's certificate. */
  certifyMs: number;
  /** From there to execution. */
  orderMs: number;
}

export interface Executed extends CommitmentBatch {
  stageTimes: StageTimes[];
  /** Of its sealed commands. */
  verdicts: Verdict['verdict'][];
  /** It holds a command that went to few replicas, whose client waits at one of them for a whole receipt. */
  relayed: boolean;
}

export interface ExecutorStores {
  consensus: DecisionSource;
  rule: RuleStore;
  commitments: CommitmentStore;
  bodies: BodyStore;
  evidence: { add(position: number, evidence: Evidence): void };
}

/** A batch that the rule has seen. It is executed once every winner's body is here, and every verdict. */
interface Picks extends RuleOutput {
  height: number;
  payloadBytes: number;
  cursors: ChainCursor[];
  /** Its sealed commands are with the opener. */
  isOpening?: boolean;
}

export class Executor implements TakenSlots {
  /** Every decision up to here is executed. */
  height: number;
  decidedHeight = 0;
  /** The epoch has ended, and no later decision is ever executed. */
  isCut: boolean;
  readonly rule: OrderingRule;
  private readonly chain: CommitmentChain;
  private readonly released: ReleasedSequences;
  private readonly parked: Map<string, PickAt>;
  private picks: Picks | undefined;
  private weight: number;

  constructor(
    private readonly context: Context,
    private readonly store: ExecutorStores,
    runner: CommandRunner | undefined,
    private readonly opener: Opener,
    private readonly afterBatch?: (end: BatchEnd) => void,
  ) {
    const parked = store.rule.parked();
    const { height = 0, weight = 0 } = store.rule.lastCursors() ?? {};
    this.height = height;
    this.weight = weight;
    this.chain = new CommitmentChain(context.cluster, store, runner, context.switches);
    this.isCut = store.rule.cut() !== undefined || this.cutIfDue();
    this.released = new ReleasedSequences(store.commitments);
    this.parked = new Map(parked.map((pick) => [slotKey(pick), pick]));
    const { replicas, cluster } = context;
    this.rule = new OrderingRule({ replicas, strategy: cluster.strategy, released: this.released, parked });
  }

  get position(): number {
    return this.chain.position;
  }

  isTaken(proposer: string, sequence: number): boolean {
    return this.rule.isTaken(proposer, sequence);
  }

  releasedThrough(proposer: string): number {
    return this.released.get(proposer);
  }

  /** The rule's queues are not stored: they are the agreed logs, less the taken slots. */
  restore(mempool: Mempool): void {
    const fresh = mempool.logs.chains.map(() => ({ agreed: 0, oldestOpen: 1, stampUs: 0 }));
    const { picked } = this.rule.apply(mempool.restore(this.store.rule.lastCursors()?.cursors ?? fresh));
    if (picked.length > 0) throw new Error('the stored logs and commitments do not fit together');
    mempool.take([]);
  }

  advance(mempool: Mempool): Executed[] {
    const done: Executed[] = [];
    this.opener.beginTurn();
    for (let batches = 0; this.height < this.decidedHeight && !this.isCut; batches++) {
      if (batches === MAX_BATCHES_A_TURN) {
        this.context.wakeAt(this.context.nowMs);
        break;
      }
      this.picks ??= this.pick(mempool);
      if (!this.picks) break;
      if (!this.picks.isOpening && !this.picks.picked.every((pick) => mempool.pool.byDigest(pick.digest)))
        break;
      if (!this.open(this.picks, mempool)) break;
      const executed = this.execute(this.picks, mempool);
      if (executed) done.push(executed);
      this.picks = undefined;
    }
    return done;
  }

  private cutIfDue(): boolean {
    const { height, position: last } = this;
    const { restart } = this.context;
    const isRestarted = restart !== undefined && last >= restart.after;
    const end = isRestarted ? { position: last, epochId: restart.epochId } : this.chain.switched;
    if (end) this.store.rule.saveCut({ ...end, height, last });
    return end !== undefined;
  }

  /** Batches are never merged: the cuts between them affect the order. */
  private pick(mempool: Mempool): Picks | undefined {
    const decision = this.store.consensus.nextDecision(this.height);
    if (!decision) {
      this.height = this.decidedHeight;
      return undefined;
    }
    const agreed = mempool.logs.chains.map((chain) => chain.agreed);
    const logs = mempool.agree(raiseHeads(agreed, decodeOrderBatch(decision.payload, this.context.replicas)));
    if (!logs) return undefined;
    const output = this.rule.apply(logs);
    return {
      picked: output.picked,
      released: output.released,
      height: decision.height,
      payloadBytes: decision.payload.length,
      cursors: mempool.take(output.picked),
    };
  }

  /** Only what proposer order has released has a position. A parked pick could still be passed by a later command. */
  private open(picks: Picks, { pool }: Mempool): boolean {
    if (sealingOf(this.context.cluster) === 'off') return true;
    if (!picks.isOpening) {
      this.opener.release(this.sealedAmong(picks.released, pool));
      picks.isOpening = true;
    }
    return this.opener.advance(this.decidedHeight > picks.height + BEHIND_HEIGHTS);
  }

  private sealedAmong(next: readonly Picked[], pool: Pool): SealedCommand[] {
    let roomBytes = KEPT_ENVELOPE_BYTES;
    return next.flatMap(({ proposer, sequence, digest }, index) => {
      const { bodyId, size = 0, hasEnvelope } = pool.byDigest(digest) ?? {};
      if (!hasEnvelope || bodyId === undefined) return [];
      roomBytes -= size;
      const isKept = roomBytes >= 0;
      let kept: Uint8Array | undefined;
      const readEnvelope = (): Uint8Array => {
        const envelope = kept ?? (unwrap(requestsOf(this.store.bodies.read(bodyId, digest))) as Uint8Array);
        kept = isKept && !kept ? envelope : undefined;
        return envelope;
      };
      return [{ proposer, sequence, digest, size, readEnvelope, position: this.position + 1 + index }];
    });
  }

  private execute(picks: Picks, mempool: Mempool): Executed | undefined {
    const { store } = this;
    const { height, picked, released } = picks;
    const stageTimes: StageTimes[] = [];
    const verdicts: Executed['verdicts'] = [];
    let relayed = false;
    let bytes = 0;
    const earlier = { ...this.chain.tip, weight: this.weight };
    for (const pick of released) {
      const winner = mempool.pool.byDigest(pick.digest);
      if (winner?.bodyId === undefined) throw new Error(`the body of command ${pick.digest} is gone`);
      const parked = this.parked.size > 0 ? this.parked.get(slotKey(pick)) : undefined;
      if (parked && this.parked.delete(slotKey(pick))) store.rule.unpark(pick);
      const { verdict, evidence } = this.opener.at(this.position + 1) ?? {};
      const { results } = this.chain.append(pick, winner.bodyId, parked?.height ?? height, verdict);
      bytes += winner.size + results.length;
      if (verdict) verdicts.push(verdict.verdict);
      if (evidence) store.evidence.add(this.position, evidence);
      mempool.executed(pick);
      relayed ||= winner.isForwarded || winner.introducedBy.length <= this.context.faults;
      const { loggedAtMs, certifiedAtMs } = winner;
      if (loggedAtMs === undefined || certifiedAtMs === undefined) continue;
      stageTimes.push({ certifyMs: certifiedAtMs - loggedAtMs, orderMs: this.context.nowMs - certifiedAtMs });
    }
    for (const pick of picked) {
      if (pick.sequence <= this.released.get(pick.proposer)) continue;
      const parked = { ...pick, height };
      this.parked.set(slotKey(pick), parked);
      store.rule.park(parked);
    }
    this.weight +=
      weightOfBatches(1, picks.payloadBytes) +
      weightOfCommands(released.length, bytes, this.context.replicas);
    const cursors = { height, cursors: picks.cursors, weight: this.weight };
    store.rule.saveCursors(cursors);
    this.released.written();
    this.height = height;
    this.isCut = this.cutIfDue();
    // The next epoch waits for this batch's receipt.
    relayed ||= this.isCut;
    const bodyIdOf = (digest: string): number | undefined => mempool.pool.byDigest(digest)?.bodyId;
    if (!this.isCut) this.afterBatch?.({ ...cursors, tip: this.chain.tip, earlier, bodyIdOf });

    const batch = this.chain.closeBatch();
    return batch && Object.assign(batch, { stageTimes, verdicts, relayed });
  }
}
