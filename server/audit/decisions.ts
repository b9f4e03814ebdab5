// Streams the blocks that are proven to be decided.
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { type Block, isValidQc, readDecision } from '../consensus/hotstuff/block.js';
import { commitsParent } from '../consensus/hotstuff/safety.js';
import type { CertificateVerifier } from '../crypto/certificates.js';
import { inEpoch } from './report.js';
import { Lie, type Source, type Sources } from './sources.js';

export class DecidedBlocks {
  private head: Pick<Block, 'id' | 'height'> = { id: ZERO_HASH, height: 0 };

  constructor(
    private readonly epoch: Epoch,
    private readonly verifier: CertificateVerifier,
    private readonly sources: Sources,
  ) {}

  resumeAfter(block: Block): void {
    this.head = block;
  }

  /** The next blocks, at least one. */
  async next(): Promise<Block[]> {
    const what = `a proof that block ${this.head.height + 1}${inEpoch(this.epoch)} is decided`;
    const blocks = await this.sources.any(what, (source) => this.readDecided(source));
    this.head = blocks.at(-1) ?? this.head;
    return blocks;
  }

  /**
   * A certified block may still have lost to another, so those after the last commit QC are dropped and
   * asked for again. No replica can make that stretch longer than a quorum did.
   */
  private async readDecided(source: Source): Promise<Block[] | undefined> {
    const { epoch, epochId: id, replicas } = this.epoch;
    const blocks: Block[] = [];
    let decided = 0;
    while (decided === 0) {
      const page = await source.decisions(epoch, (blocks.at(-1) ?? this.head).height + 1);
      if (page.length === 0) return undefined;
      for (const decision of page) {
        const parent = blocks.at(-1) ?? this.head;
        const { block, commit } = readDecision(decision, replicas.length);
        const name = `block ${parent.height + 1}${inEpoch(this.epoch)}`;
        if (block.qc.block !== parent.id || block.height !== parent.height + 1) {
          throw new Lie(`served a ${name} that does not follow the block before it`);
        }
        if (!isValidQc(block.qc, id, this.verifier)) throw new Lie(`served a ${name} whose QC is not valid`);
        blocks.push(block);
        if (!commit) continue;
        if (commit.parent !== block.id || !commitsParent(commit) || !isValidQc(commit, id, this.verifier)) {
          throw new Lie(`served a ${name} with a QC that does not commit it`);
        }
        decided = blocks.length;
      }
    }
    return blocks.slice(0, decided);
  }
}
