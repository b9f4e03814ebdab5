// Phalanx's side of the engine seam: builds order-batches from the certified logs, and checks others'.
import { NO_BYTES } from '../../sdk/protocol/bytes.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import type { Context } from '../context/context.js';
import type { Pace } from '../context/pacing.js';
import type { CertifiedLogs } from '../mempool/certified-logs.js';
import type { Wave } from '../mempool/wave.js';
import type { Decision, EngineHost } from './engine.js';
import { decodeOrderBatch, encodeOrderBatch, type OrderBatch, raiseHeads } from './order-batch.js';

/** Nothing is ready before a quorum has logged it, and the other logs are usually this close behind. */
const QUORUM_WAIT_MS = 8;
/** A log that misses its batch costs two more blocks, and the rule is fairer with it. */
const LAST_LOG_WAIT_MS = 3;

export interface BatchHostOptions {
  logs: CertifiedLogs;
  wave: Pick<Wave, 'uncertified'>;
  pace(): Pace;
  onDecision(decision: Decision): void;
}

export class BatchHost implements EngineHost {
  private decided: readonly number[];
  private readonly parsed = new WeakMap<Uint8Array, OrderBatch>();

  constructor(
    private readonly context: Context,
    private readonly options: BatchHostOptions,
  ) {
    this.decided = options.logs.chains.map((chain) => chain.agreed);
  }

  build(undecided: readonly Uint8Array[]): Uint8Array {
    if (this.authorsWithNews(undecided) === 0) return NO_BYTES;
    return encodeOrderBatch(this.options.logs.chains.flatMap((chain) => chain.highest ?? []));
  }

  validate(payload: Uint8Array): boolean {
    const { logs } = this.options;
    try {
      const batch = this.parse(payload);
      if (!batch.every((head) => logs.isValid(head))) return false;
      for (const head of batch) logs.learn(head);
      return true;
    } catch (error) {
      if (error instanceof FormatError) return false;
      throw error;
    }
  }

  deliver(decision: Decision): void {
    this.recall(decision.payload);
    this.options.onDecision(decision);
  }

  /** Takes in a decided payload, whose certificates honest voters have checked. */
  recall(payload: Uint8Array): void {
    const batch = this.parse(payload);
    for (const head of batch) this.options.logs.learn(head);
    this.decided = raiseHeads(this.decided, batch);
  }

  hasWork(): boolean {
    return this.authorsWithNews([]) > 0;
  }

  gatherMs(undecided: readonly Uint8Array[]): number {
    const news = this.authorsWithNews(undecided);
    const { others, peers, quorum, faults } = this.context;
    if (news > others.filter((peer) => !peers.isDown(peer)).length) return 0;
    const { leaderMs } = this.options.pace();
    if (news >= quorum) return LAST_LOG_WAIT_MS + leaderMs;
    if (!undecided.some((payload) => payload.length > 0)) return QUORUM_WAIT_MS + leaderMs;
    // The authors are waiting for this block to commit their logs, unless a new wave has begun without that.
    return this.options.wave.uncertified > faults ? leaderMs : 0;
  }

  longestGatherMs(): number {
    return QUORUM_WAIT_MS + this.options.pace().leaderMs;
  }

  remind(leader: number): void {
    this.options.logs.show(leader, this.decided);
  }

  private authorsWithNews(undecided: readonly Uint8Array[]): number {
    const heads = undecided.reduce((sofar, payload) => raiseHeads(sofar, this.parse(payload)), this.decided);
    const { chains } = this.options.logs;
    return chains.filter((chain, author) => (chain.highest?.number ?? 0) > (heads[author] ?? 0)).length;
  }

  private parse(payload: Uint8Array): OrderBatch {
    const batch = this.parsed.get(payload) ?? decodeOrderBatch(payload, this.context.replicas);
    this.parsed.set(payload, batch);
    return batch;
  }
}
