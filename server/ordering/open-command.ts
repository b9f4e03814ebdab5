// What the rule knows of one open command, and the terms that are defined on it.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Entry } from './queue.js';
import type { LoggedCommand } from './types.js';

/** The rank in a queue that does not hold the command: behind everything that it does hold. */
export const ABSENT = Number.POSITIVE_INFINITY;

export class OpenCommand {
  readonly digest: Hex;
  readonly proposer: Hex;
  readonly sequence: number;
  /** Its place in each replica's queue. */
  readonly ranks: number[];
  /** One for each queue that holds it. */
  readonly entries: Entry[] = [];
  private readonly stamps: number[] = [];
  /** In the queues of a quorum. Until then, low and high mean nothing. */
  ready = false;
  low = 0;
  high = 0;
  taken = false;

  // The bookkeeping of the rule's indexes lives here, which saves a map lookup for each use.
  /** Other commands for this slot, kept on the first that was seen. */
  rivals: Map<Hex, OpenCommand> | undefined;
  frontVotes = 0;
  isStale = false;
  readyIndex = -1;
  candidateIndex = -1;

  constructor({ digest, proposer, sequence }: LoggedCommand, replicas: number) {
    this.digest = digest;
    this.proposer = proposer;
    this.sequence = sequence;
    this.ranks = new Array<number>(replicas).fill(ABSENT);
  }

  addStamp(timestamp: number, faults: number): void {
    const { stamps } = this;
    let at = stamps.length;
    for (; at > 0 && (stamps[at - 1] as number) > timestamp; at--) stamps[at] = stamps[at - 1] as number;
    stamps[at] = timestamp;
    if (stamps.length < this.ranks.length - faults) return;
    this.ready = true;
    this.low = stamps[faults] as number;
    this.high = stamps[stamps.length - 1 - faults] as number;
  }
}

export type Order = (x: OpenCommand, y: OpenCommand) => number;

/** Sorts earliest first. The slot decides only if logs name one digest under two slots. */
export function byTime(x: OpenCommand, y: OpenCommand): number {
  if (x.low !== y.low) return x.low - y.low;
  if (x.digest !== y.digest) return x.digest < y.digest ? -1 : 1;
  if (x.proposer !== y.proposer) return x.proposer < y.proposer ? -1 : 1;
  return x.sequence - y.sequence;
}

/** Sorts by least high, and earliest first among equals. */
export const byHigh: Order = (x, y) => x.high - y.high || byTime(x, y);

/** Whether support(x, y) <= f: for all we know, every honest replica logged y first. */
export function blocks(y: OpenCommand, x: OpenCommand, faults: number): boolean {
  const ours = x.ranks;
  const theirs = y.ranks;
  let support = 0;
  for (let i = 0; i < ours.length; i++) {
    if ((ours[i] as number) < (theirs[i] as number) && ++support > faults) return false;
  }
  return true;
}
