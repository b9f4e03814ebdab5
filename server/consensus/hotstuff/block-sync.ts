// Fetches the blocks that this replica missed, in pages. It trusts certificates, never the peer.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { Context } from '../../context/context.js';
import { Pursuit } from '../../context/pursuit.js';
import type { EngineStore } from '../engine.js';
import { type Block, GENESIS_QC, type Qc, readDecision } from './block.js';
import type { Committer } from './committer.js';
import { type BlockPage, MAX_PAGE_BLOCKS } from './messages.js';

export const PAGE_BYTES = 2 * 2 ** 20;

export class BlockSync {
  private readonly pursuit: Pursuit;
  /** The end of the last page, since a long run of timeouts can fill a page without a commit. */
  private reachedHeight = 0;

  constructor(
    private readonly context: Context,
    private readonly committer: Committer,
    private readonly store: EngineStore,
  ) {
    this.pursuit = new Pursuit(context);
  }

  peerDecided(peer: number, height: number): void {
    this.pursuit.claim(peer, height);
  }

  /** The request to send now, if any. */
  request(wanted: Hex | undefined): { peer: number; fromHeight: number } | undefined {
    const { height } = this.committer.head;
    const peer = this.pursuit.next(height, wanted !== undefined);
    if (peer === undefined) return undefined;
    const fromHeight = Math.max(height, this.reachedHeight) + 1;
    this.reachedHeight = 0;
    return { peer, fromHeight };
  }

  answered(peer: number, gain: number, lastOfPage: Block | undefined): void {
    if (lastOfPage && gain > 0) this.reachedHeight = lastOfPage.height;
    this.pursuit.answered(peer, gain, this.committer.head.height);
  }

  page(fromHeight: number, wantedId: Hex | undefined, highQc: Qc): BlockPage {
    const { committer } = this;
    const wanted = wantedId === undefined ? undefined : committer.blocks.get(wantedId);
    const blocks = this.store
      .decisions(fromHeight, MAX_PAGE_BLOCKS, PAGE_BYTES)
      .map((decision) => readDecision(decision, this.context.replicas).block);
    const last = blocks.at(-1);
    if (last && last.height < committer.head.height)
      return { blocks: blocks.slice(0, -1), anchor: last.qc, wanted };

    const branch = committer.branch(highQc.block, highQc.round);
    if (branch.missing) return { blocks, anchor: committer.headProof ?? GENESIS_QC, wanted };
    const all = [...blocks, ...branch.blocks.filter((block) => block.height >= fromHeight)];
    return { blocks: all.slice(0, MAX_PAGE_BLOCKS), anchor: all[MAX_PAGE_BLOCKS]?.qc ?? highQc, wanted };
  }

  /**
   * Whether a page extends a block held here, and ends in one that its anchor names. A valid anchor then
   * vouches for every block and QC in it, through their hashes.
   */
  isLinked({ blocks, anchor }: BlockPage): boolean {
    const { head, blocks: held } = this.committer;
    const first = blocks[0];
    const lastId = blocks.at(-1)?.id;
    if (!first || (lastId !== anchor.block && lastId !== anchor.parent)) return false;
    if (first.qc.round > head.round && !held.has(first.qc.block)) return false;
    return blocks.every((block, i) => i === 0 || block.qc.block === blocks[i - 1]?.id);
  }
}
