// How often each replica has two neighbouring commands the other way round from most of the others.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { AgreedLog } from '../ordering/types.js';
import type { Disagreement } from './report.js';

/** A command is judged after one to two generations. An entry that comes later than that is not compared. */
const GENERATION_COMMANDS = 8192;

/** Jitter alone reverses some pairs, so a replica stands out only well clear of the median one. */
const STANDS_OUT = { leastPairs: 20, factor: 2, margin: 0.1 };

/** By author, the command's place in that chain, or 0. */
type Ranks = number[];

interface Seen {
  ranks: Ranks;
  /** By author, the ranks of the command just before it. */
  before: (Ranks | undefined)[];
}

interface Tally {
  entries: number;
  last: Ranks | undefined;
  pairs: number;
  reversed: number;
}

export class DisagreementMeter {
  private young = new Map<Hex, Seen>();
  private old = new Map<Hex, Seen>();
  /** By place in the current epoch. */
  private tallies: Tally[] = [];
  private readonly byReplica = new Map<number, Tally>();

  /** Starts on the chains of an epoch with these members. A replica's counts run on through its epochs. */
  enter(numbers: readonly number[]): void {
    this.judgeAll();
    this.tallies = numbers.map((replica) => {
      const tally = { pairs: 0, reversed: 0, ...this.byReplica.get(replica), entries: 0, last: undefined };
      this.byReplica.set(replica, tally);
      return tally;
    });
  }

  add({ author, entries }: AgreedLog): void {
    const tally = this.tallies[author] as Tally;
    for (const { digest } of entries) {
      const seen = this.young.get(digest) ?? this.old.get(digest) ?? this.admit(digest);
      if (seen.ranks[author]) continue;
      seen.ranks[author] = ++tally.entries;
      seen.before[author] = tally.last;
      tally.last = seen.ranks;
    }
  }

  finish(): Disagreement[] {
    this.judgeAll();
    const shareOf = ({ pairs, reversed }: Tally): number => reversed / Math.max(1, pairs);
    const shares = [...this.byReplica.values()].filter(({ pairs }) => pairs > 0).map(shareOf);
    const median = shares.sort((a, b) => a - b)[(shares.length - 1) >> 1] ?? 0;
    const { leastPairs, factor, margin } = STANDS_OUT;
    return [...this.byReplica].map(([replica, tally]) => ({
      replica,
      pairs: tally.pairs,
      reversed: tally.reversed,
      standsOut: tally.pairs >= leastPairs && shareOf(tally) > factor * median + margin,
    }));
  }

  private admit(digest: Hex): Seen {
    if (this.young.size >= GENERATION_COMMANDS) this.age();
    const { length } = this.tallies;
    const seen = { ranks: new Array<number>(length).fill(0), before: new Array(length) };
    this.young.set(digest, seen);
    return seen;
  }

  private judgeAll(): void {
    this.age();
    this.age();
  }

  private age(): void {
    for (const seen of this.old.values()) this.judge(seen);
    [this.old, this.young] = [this.young, new Map()];
  }

  private judge({ ranks, before }: Seen): void {
    this.tallies.forEach((tally, author) => {
      const earlier = before[author];
      if (!earlier) return;
      let [same, opposite] = [0, 0];
      ranks.forEach((rank, other) => {
        const earlierRank = earlier[other];
        if (other === author || !rank || !earlierRank) return;
        if (earlierRank < rank) same++;
        else opposite++;
      });
      if (same + opposite > 0) tally.pairs++;
      if (opposite > same) tally.reversed++;
    });
  }
}
