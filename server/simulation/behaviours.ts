// What a faulty replica does differently. The log model and the wrapper of a real replica both run this.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { LoggedCommand } from '../ordering/types.js';

export const BEHAVIOURS = ['reverse', 'skew', 'silent', 'censor', 'front-run', 'leave-out'] as const;
export type BehaviourName = (typeof BEHAVIOURS)[number];

const HOUR_US = 3_600_000_000;
const VICTIM_EVERY = 5;
const VICTIM_DELAY_INTERVALS = 4;

export interface BehaviourOptions {
  names: readonly BehaviourName[];
  /** The key under which the attacker proposes. */
  ownProposer: Hex;
  /** The proposer to censor. The first one seen, unless given. */
  target?: Hex | undefined;
  /** The authors whose logs it leaves out as leader. */
  leftOut: readonly number[];
  intervalMs: number;
}

/** One command in five, starting with each proposer's first. */
export const isVictimSlot = ({ sequence }: Slot): boolean => sequence % VICTIM_EVERY === 1;

export class Behaviour {
  private target: Hex | undefined;

  constructor(private readonly options: BehaviourOptions) {
    this.target = options.target;
  }

  get isSilent(): boolean {
    return this.has('silent');
  }

  /** Whether to race this command with one of the attacker's own. */
  frontRuns(slot: Slot): boolean {
    return this.has('front-run') && slot.proposer !== this.options.ownProposer && isVictimSlot(slot);
  }

  /** How long to sit on a command before logging it. Infinity is for ever. */
  holdMs(slot: Slot): number {
    if (this.censors(slot)) return Number.POSITIVE_INFINITY;
    return this.frontRuns(slot) ? VICTIM_DELAY_INTERVALS * this.options.intervalMs : 0;
  }

  leavesOut(author: number): boolean {
    return this.has('leave-out') && this.options.leftOut.includes(author);
  }

  /** Rewrites a log just before it is signed. Voters judge neither the order nor the stamps inside one. */
  compose<T extends LoggedCommand>(honest: readonly T[]): T[] {
    let entries = honest.filter((entry) => !this.censors(entry));
    if (this.has('reverse')) entries = reversed(entries);
    if (this.has('skew'))
      entries = entries.map((entry) => shifted(entry, isOdd(entry.digest) ? HOUR_US : -HOUR_US));
    if (!this.has('front-run')) return entries;

    const own = entries.filter(({ proposer }) => proposer === this.options.ownProposer);
    return [
      ...own.map((entry) => shifted(entry, -HOUR_US)),
      ...entries.filter((entry) => entry.proposer !== this.options.ownProposer && !this.frontRuns(entry)),
      ...entries.filter((entry) => this.frontRuns(entry)).map((entry) => shifted(entry, HOUR_US)),
    ];
  }

  private censors({ proposer }: Slot): boolean {
    if (!this.has('censor') || proposer === this.options.ownProposer) return false;
    this.target ??= proposer;
    return proposer === this.target;
  }

  private has(name: BehaviourName): boolean {
    return this.options.names.includes(name);
  }
}

/** The commands in reverse, with the stamps left in place so that the log still looks honest. */
const reversed = <T extends LoggedCommand>(entries: readonly T[]): T[] =>
  entries.map(({ timestamp }, i) => ({ ...(entries[entries.length - 1 - i] as T), timestamp }));

const shifted = <T extends LoggedCommand>(entry: T, byUs: number): T => ({
  ...entry,
  timestamp: Math.max(0, entry.timestamp + byUs),
});

/** A coin that colluding replicas toss alike. */
const isOdd = (digest: Hex): boolean => digest.charCodeAt(digest.length - 1) % 2 === 1;
