// The rules that keep two-chain HotStuff safe (Jolteon, figure 2; DiemBFT v4, section 3.5), and nothing else.
import type { Block, Qc } from './block.js';
import { highestQcRound, type Tc } from './timeout.js';

/** On disk before any vote or timeout leaves. */
export class Safety {
  lastVotedRound = 0;
  /** After a lost disk: nothing is signed until a QC of this round is known, as the old lock is forgotten. */
  abstainUntilRound = 0;

  constructor(
    public highQc: Qc,
    private readonly isMember = true,
  ) {}

  get abstaining(): boolean {
    return !this.isMember || this.highQc.round < this.abstainUntilRound;
  }

  adopt(qc: Qc): void {
    if (qc.round > this.highQc.round) this.highQc = qc;
  }

  mayVoteIn(round: number): boolean {
    return round > this.lastVotedRound && !this.abstaining;
  }

  /** Records the vote if it is safe. The block's QC and `tc` must be valid. */
  tryVote(block: Block, currentRound: number, tc: Tc | undefined): boolean {
    const { round, qc } = block;
    if (round !== currentRound || !this.mayVoteIn(round) || qc.round >= round) return false;
    const followsQc = qc.round === round - 1;
    const followsTc = tc?.round === round - 1 && qc.round >= highestQcRound(tc);
    if (!followsQc && !followsTc) return false;
    this.adopt(qc);
    this.lastVotedRound = round;
    return true;
  }

  /** Records a timeout. A vote after it could certify a block that the timeout's QC round does not cover. */
  tryTimeout(round: number): boolean {
    if (this.abstaining) return false;
    this.lastVotedRound = Math.max(this.lastVotedRound, round);
    return true;
  }
}

/** A block is committed once its child, from the very next round, is certified. */
export const commitsParent = (qc: Qc): boolean => qc.round === qc.parentRound + 1 && qc.height > 1;
