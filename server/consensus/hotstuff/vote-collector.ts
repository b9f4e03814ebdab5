import { equalBytes } from '../../../sdk/protocol/bytes.js';
import type { Context, SignedStatement } from '../../context/context.js';
import { type Ballot, type Qc, voteStatement } from './block.js';

interface Vote extends SignedStatement {
  round: number;
}

/** Turns votes into QCs. It keeps each replica's latest vote only, so no peer can make it grow. */
export class VoteCollector {
  private readonly latest = new Map<number, Vote>();

  constructor(private readonly context: Context) {}

  /** Checks and keeps a vote. False if the share is bad. */
  add(replica: number, ballot: Ballot, signature: Uint8Array): boolean {
    const statement = voteStatement(this.context.cluster.epochId, ballot);
    if (!this.context.certificates.verifyShare(replica, statement, signature)) return false;
    const vote = { round: ballot.round, statement, signature };
    if (vote.round > (this.latest.get(replica)?.round ?? 0)) this.latest.set(replica, vote);
    else this.compare(replica, vote);
    return true;
  }

  /** The QC for a ballot, if a quorum has voted for it. */
  certify(ballot: Ballot): Qc | undefined {
    const { certificates, cluster, quorum } = this.context;
    if (this.votersIn(ballot.round).length < quorum) return undefined;
    const statement = voteStatement(cluster.epochId, ballot);
    const votes = [...this.latest].filter(([, vote]) => equalBytes(vote.statement, statement));
    if (votes.length < quorum) return undefined;
    const shares = new Map(votes.slice(0, quorum).map(([replica, vote]) => [replica, vote.signature]));
    const { round, height, block, parentRound, parent } = ballot;
    return {
      round,
      height,
      block,
      parentRound,
      parent,
      certificate: certificates.combine(statement, shares),
    };
  }

  votersIn(round: number): number[] {
    const voters: number[] = [];
    for (const [replica, vote] of this.latest) if (vote.round === round) voters.push(replica);
    return voters.sort((a, b) => a - b);
  }

  /** Looks in a valid QC for signers who were seen to vote otherwise. */
  inspect(qc: Qc): void {
    const statement = voteStatement(this.context.cluster.epochId, qc);
    for (const replica of this.votersIn(qc.round)) {
      const signature = this.context.certificates.shareIn(qc.certificate, replica);
      if (signature) this.compare(replica, { round: qc.round, statement, signature });
    }
  }

  private compare(replica: number, second: Vote): void {
    const first = this.latest.get(replica);
    if (first?.round !== second.round || equalBytes(first.statement, second.statement)) return;
    this.context.keepConflict({ kind: 'vote', replica, first, second });
  }
}
