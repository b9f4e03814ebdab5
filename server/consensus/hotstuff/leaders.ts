// Leader rotation that skips crashed replicas (Carousel). It reads committed blocks only, since a QC seen
// by one replica alone would give that replica a leader of its own.
import { sha256 } from '../../../sdk/protocol/bytes.js';
import { Writer } from '../../../sdk/protocol/codec.js';
import type { Context } from '../../context/context.js';
import type { Block } from './block.js';

/** The proposal of round r-1 commits the block of round r-3, just in time to address the votes for r-1. */
const LAG_ROUNDS = 3;

/** How many of the last committed blocks a restarted replica must pass to `committed` again. */
export const leaderMemory = (faults: number): number => (faults + 1) * LAG_ROUNDS;

export class Leaders {
  private readonly recentAuthors: number[] = [];
  private readonly drawn = new Map<number, number>();

  constructor(private readonly context: Context) {}

  of(round: number): number {
    return this.drawn.get(round) ?? round % this.context.replicas;
  }

  committed(block: Block): void {
    const { certificates, cluster, faults } = this.context;
    this.recentAuthors.push(block.author);
    if (this.recentAuthors.length > faults * LAG_ROUNDS) this.recentAuthors.shift();
    for (const round of this.drawn.keys()) if (round <= block.round) this.drawn.delete(round);

    // Leaving out the last f authors keeps faulty replicas from leading every committed block. They are counted
    // as distinct ones, since the lag lets each lead three rounds running.
    const resting = [...new Set(this.recentAuthors.toReversed())].slice(0, faults);
    const alive = certificates.signers(block.qc.certificate) ?? block.heard;
    const eligible = alive.filter((replica) => !resting.includes(replica));
    const lot = sha256(new Writer().hex(cluster.epochId).u64(block.round).finish());
    const leader = eligible[Number.parseInt(lot.slice(0, 8), 16) % eligible.length];
    if (leader !== undefined) this.drawn.set(block.round + LAG_ROUNDS, leader);
  }
}
