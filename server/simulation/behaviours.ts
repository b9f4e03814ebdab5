// What a faulty replica does differently. The log model and the wrapper of a real replica both run this.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Slot } from '../../sdk/protocol/command.js';
import type { LoggedCommand } from '../ordering/types.js';

export const BEHAVIOURS = ['reverse', 'skew', 'silent', 'censor', 'front-run', 'leave-out', 'bury'] as const;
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
  /** The commands that a front-runner races. One in five, unless given. */
  isVictim?: (slot: Slot) => boolean;
  /** The authors whose logs it leaves out as leader. */
  leftOut: readonly number[];
  intervalMs: number;
  maxLogEntries?: number;
  /** Log a victim's successors without it. Real voters refuse such a log, so only the model can. */
  leavesGaps?: boolean;
}

/** One command in five, starting with each proposer's first. */
export const isVictimSlot = ({ sequence }: Slot): boolean => sequence % VICTIM_EVERY === 1;

export class Behaviour<Entry extends LoggedCommand = LoggedCommand> {
  private target: Hex | undefined;
  /** What it keeps for a later log, oldest first. */
  private delayed: { entry: Entry; dueUs: number }[] = [];

  constructor(private readonly options: BehaviourOptions) {
    this.target = options.target;
  }

  get isSilent(): boolean {
    return this.has('silent');
  }

  get isRacing(): boolean {
    return this.has('front-run') || this.has('bury');
  }

  get isDelaying(): boolean {
    return this.delayed.length > 0;
  }

  /** Whether to race this command with one of the attacker's own. */
  frontRuns(slot: Slot): boolean {
    return this.isRacing && !this.isOwn(slot) && (this.options.isVictim ?? isVictimSlot)(slot);
  }

  leavesOut(author: number): boolean {
    return this.has('leave-out') && this.options.leftOut.includes(author);
  }

  /** Rewrites a log just before it is signed. Voters judge neither the order nor the stamps inside one. */
  compose(honest: readonly Entry[], nowUs: number): Entry[] {
    let entries = honest.filter((entry) => !this.censors(entry));
    if (this.has('front-run')) entries = this.delayVictims(entries, nowUs);
    if (this.has('reverse')) entries = reversed(entries);
    if (this.has('skew'))
      entries = entries.map((entry) => stamped(entry, nowUs + (isOdd(entry.digest) ? HOUR_US : -HOUR_US)));
    if (!this.isRacing) return entries;

    const own = entries.filter((entry) => this.isOwn(entry)).map((entry) => stamped(entry, nowUs - HOUR_US));
    const others = entries.filter((entry) => !this.isOwn(entry));
    if (this.has('bury'))
      return [...own, ...others.reverse().map((entry, place) => stamped(entry, nowUs + HOUR_US + place))];
    return [
      ...own,
      ...others.filter((entry) => !this.frontRuns(entry)),
      ...others.filter((entry) => this.frontRuns(entry)),
    ];
  }

  /** Drops the delayed entries that no longer matter. */
  forget(isOver: (entry: Entry) => boolean): void {
    this.delayed = this.delayed.filter(({ entry }) => !isOver(entry));
  }

  private delayVictims(fresh: readonly Entry[], nowUs: number): Entry[] {
    const { intervalMs, leavesGaps, maxLogEntries = Number.POSITIVE_INFINITY } = this.options;
    const victimDueUs = nowUs + VICTIM_DELAY_INTERVALS * intervalMs * 1000;
    const waiting = [
      ...this.delayed,
      ...fresh.map((entry) => ({ entry, dueUs: this.frontRuns(entry) ? victimDueUs : 0 })),
    ];
    const stalled = new Set<Hex>();
    const entries: Entry[] = [];
    this.delayed = [];
    for (const { entry, dueUs } of waiting) {
      if (dueUs <= nowUs && !stalled.has(entry.proposer) && entries.length < maxLogEntries) {
        entries.push(entry);
        continue;
      }
      if (!leavesGaps) stalled.add(entry.proposer);
      this.delayed.push({ entry: stamped(entry, nowUs + HOUR_US), dueUs });
    }
    return entries;
  }

  private censors(slot: Slot): boolean {
    if (!this.has('censor') || this.isOwn(slot)) return false;
    this.target ??= slot.proposer;
    return slot.proposer === this.target;
  }

  private isOwn({ proposer }: Slot): boolean {
    return proposer === this.options.ownProposer;
  }

  private has(name: BehaviourName): boolean {
    return this.options.names.includes(name);
  }
}

const stamped = <T extends LoggedCommand>(entry: T, timestampUs: number): T => ({
  ...entry,
  timestamp: Math.max(0, timestampUs),
});

/** The commands in reverse, with the stamps left in place so that the log still looks honest. */
const reversed = <T extends LoggedCommand>(entries: readonly T[]): T[] =>
  entries.map(({ timestamp }, i) => stamped(entries[entries.length - 1 - i] as T, timestamp));

/** A coin that colluding replicas toss alike. */
const isOdd = (digest: Hex): boolean => digest.charCodeAt(digest.length - 1) % 2 === 1;
