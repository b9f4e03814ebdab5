// Runs the rule on one epoch's decided blocks and certified logs.
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import type { Block } from '../consensus/hotstuff/block.js';
import { decodeOrderBatch, type OrderBatch } from '../consensus/order-batch.js';
import { createVerifier } from '../crypto/scheme.js';
import type { Log } from '../mempool/log.js';
import { OrderingRule } from '../ordering/rule.js';
import { slotKey } from '../ordering/slot-key.js';
import type { Picked, Released } from '../ordering/types.js';
import { firstLogsOf } from '../snapshots/format.js';
import { ChainReader } from './chains.js';
import { DecidedBlocks } from './decisions.js';
import { inEpoch, Stop } from './report.js';
import type { SnapshotStart } from './snapshot-start.js';
import type { Sources } from './sources.js';

export class Derivation {
  private readonly decided: DecidedBlocks;
  private readonly chains: ChainReader[];
  private readonly rule: OrderingRule;
  private readonly waiting: Map<string, Picked>;
  /** Decided, and not yet applied. Newest first. */
  private ahead: Block[] = [];

  /** `released` and `parked` are all that the rule keeps from the epoch before. */
  constructor(
    readonly epoch: Epoch,
    sources: Sources,
    released: Released,
    parked: readonly Picked[],
  ) {
    const { replicas, strategy } = epoch;
    const verifier = createVerifier(epoch);
    this.decided = new DecidedBlocks(epoch, verifier, sources);
    this.chains = replicas.map((_, author) => new ChainReader(epoch, verifier, sources, author));
    this.rule = new OrderingRule({ replicas: replicas.length, strategy, released, parked });
    this.waiting = new Map(parked.map((pick) => [slotKey(pick), pick]));
  }

  get parked(): Picked[] {
    return [...this.waiting.values()];
  }

  /** The rule's queues are the agreed logs, less the taken slots. */
  async resume({ header, block }: SnapshotStart): Promise<void> {
    if (block) this.decided.resumeAfter(block);
    const firsts = firstLogsOf(header.cursors);
    const logs: Log[][] = [];
    for (const [author, chain] of this.chains.entries())
      logs.push(await chain.resume(firsts[author] ?? 1, header.cursors[author]?.agreed ?? 0));
    if (this.rule.apply(logs.flat()).picked.length === 0) return;
    const reason = `the snapshot of position ${header.position} is signed, but does not fit the certified logs`;
    throw new Stop({ verdict: 'broken', reason });
  }

  /** As a replica's executor does: one order-batch at a time, since their bounds affect the order. */
  async next(): Promise<{ logs: Log[]; released: Picked[] }> {
    if (this.ahead.length === 0) this.ahead = (await this.decided.next()).reverse();
    const block = this.ahead.pop() as Block;
    const logs: Log[] = [];
    for (const head of this.batchOf(block)) {
      logs.push(...(await (this.chains[head.author] as ChainReader).agree(head, block.height)));
    }
    const { picked, released } = this.rule.apply(logs);
    for (const pick of picked) this.waiting.set(slotKey(pick), pick);
    for (const pick of released) this.waiting.delete(slotKey(pick));
    return { logs, released };
  }

  private batchOf(block: Block): OrderBatch {
    try {
      return decodeOrderBatch(block.payload, this.epoch.replicas.length);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      throw new Stop({
        verdict: 'broken',
        reason: `block ${block.height}${inEpoch(this.epoch)} holds no order-batch: ${error.message}`,
      });
    }
  }
}
