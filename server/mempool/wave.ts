// A wave is one log from every author, and the blocks that agree on them. Replicas that sign together, as the last
// wave is agreed, share their syncs and blocks. This only shortens or lengthens waits that have a bound anyway.

import type { Context } from '../context/context.js';
import type { Author } from './author.js';
import type { CertifiedLogs } from './certified-logs.js';
import type { Chain } from './chain.js';
import type { Voter } from './voter.js';

export class Wave {
  /** This replica's last log when an order-batch was last agreed. */
  private signedBeforeAgreement = 0;

  constructor(
    private readonly context: Context,
    private readonly logs: CertifiedLogs,
    private readonly own: Chain,
    private readonly author: Author,
    private readonly voters: ReadonlyMap<number, Voter>,
  ) {}

  /** A replica whose log came too late for the order-batch goes on with the others, or it would stay out of step. */
  get isOver(): boolean {
    const { chains } = this.logs;
    const { own } = this;
    if (own.agreed >= own.number) return true;
    if (own.number > this.signedBeforeAgreement) return false;
    return chains.filter((chain) => chain.number > chain.agreed).length <= this.context.faults;
  }

  /** Whether a peer is likely to ask for a vote soon. None is if it must relay from a log first. */
  get expectsLogs(): boolean {
    let expects = false;
    for (const [peer, voter] of this.voters) {
      if (voter.isUnshared) return false;
      const chain = this.logs.chain(peer);
      expects ||= !voter.voted && chain.number <= chain.agreed && !this.context.peers.isDown(peer);
    }
    return expects;
  }

  /** The logs that are known to be gathering votes. */
  get uncertified(): number {
    let count = this.author.proposal ? 1 : 0;
    for (const voter of this.voters.values()) if (voter.pinned) count++;
    return count;
  }

  /** Call when an order-batch is agreed. */
  agreed(): void {
    this.signedBeforeAgreement = this.author.proposal?.log.number ?? this.own.number;
  }
}
