// Holds the blocks above the committed head, and delivers them once a QC commits them.
import { type Hex, ZERO_HASH } from '../../../sdk/protocol/bytes.js';
import type { Decision } from '../engine.js';
import { type Block, decisionOf, type Qc } from './block.js';
import { commitsParent } from './safety.js';

export class Committer {
  head: Pick<Block, 'id' | 'round' | 'height'> = { id: ZERO_HASH, round: 0, height: 0 };
  /** The QC that committed the head. */
  headProof: Qc | undefined;
  /** The highest QC known to commit a block, which may be missing yet. */
  commitQc: Qc | undefined;
  readonly blocks = new Map<Hex, Block>();

  constructor(private readonly deliver: (decision: Decision, block: Block) => void) {}

  add(block: Block): boolean {
    if (block.round <= this.head.round || this.blocks.has(block.id)) return false;
    this.blocks.set(block.id, block);
    if (this.commitQc) this.commit(this.commitQc);
    return true;
  }

  /** Takes a valid QC. */
  certified(qc: Qc): void {
    if (!commitsParent(qc)) return;
    if (qc.round > (this.commitQc?.round ?? 0)) this.commitQc = qc;
    this.commit(qc);
  }

  /** The blocks from above the head to a certified one, oldest first, as far back as they are held. */
  branch(id: Hex, round: number): { blocks: Block[]; missing: Hex | undefined } {
    const blocks: Block[] = [];
    let link = { block: id, round };
    while (link.round > this.head.round) {
      const block = this.blocks.get(link.block);
      if (!block) return { blocks: blocks.reverse(), missing: link.block };
      blocks.push(block);
      link = block.qc;
    }
    return { blocks: blocks.reverse(), missing: undefined };
  }

  /** A block that is needed to commit, or else to extend the given QC. */
  missing(highQc: Qc): Hex | undefined {
    const toCommit = this.commitQc && this.branch(this.commitQc.parent, this.commitQc.parentRound).missing;
    return toCommit ?? this.branch(highQc.block, highQc.round).missing;
  }

  private commit(qc: Qc): void {
    const { blocks, missing } = this.branch(qc.parent, qc.parentRound);
    if (missing || blocks.length === 0) return;
    for (const block of blocks) {
      if (block.qc.block !== this.head.id) {
        throw new Error(
          `two conflicting blocks are committed at height ${this.head.height}: more than f replicas are faulty`,
        );
      }
      this.head = block;
      this.deliver(decisionOf(block, block.id === qc.parent ? qc : undefined), block);
    }
    this.headProof = qc;
    for (const [id, block] of this.blocks) if (block.round <= this.head.round) this.blocks.delete(id);
  }
}
