// Notices that this replica's results are not those of its peers.
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Context } from '../context/context.js';

export interface Dispute {
  peers: number[];
  /** The first position of the earliest checkpoint that a peer contradicts. */
  first: number;
  /** The results differ at this position at the latest. */
  last: number;
}

/** The remedy must be harmless however many replicas follow it, since each of them may be told the same. */
export class DivergedError extends PhalanxError {
  constructor(readonly dispute: Dispute) {
    super(
      'diverged',
      `this replica's results differ from those of replicas ${dispute.peers.join(', ')}, by position ${dispute.last}`,
      {
        remedy:
          'Keep the database: its order is sound, and other replicas may have stopped too. Agree with the other ' +
          'operators on one deterministic application, then start with --patched-application FILE --re-execute to compute the results again.',
      },
    );
  }
}

export class Divergence {
  /** The peers whose latest signature contradicts this replica's history, and where. */
  private readonly dissent = new Map<number, number>();

  constructor(private readonly context: Context) {}

  /** Results are chained, so a peer that agrees again past the place of its dissent has been repaired. */
  agreed(peer: number, first: number): void {
    if (first >= (this.dissent.get(peer) ?? 0)) this.dissent.delete(peer);
  }

  /** The peer has validly signed something other than this checkpoint. */
  contradicted(peer: number, { first, count }: { first: number; count: number }): void {
    const { context } = this;
    this.dissent.set(peer, Math.min(first, this.dissent.get(peer) ?? first));
    if (this.dissent.size <= context.faults) return;
    context.halt ??= new DivergedError({
      peers: [...this.dissent.keys()].sort((a, b) => a - b),
      first: Math.min(...this.dissent.values()),
      last: first + count - 1,
    });
  }
}
