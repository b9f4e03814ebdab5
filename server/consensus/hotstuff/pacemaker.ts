// Which round it is, when to give up on it, and who else has.
import type { Context } from '../../context/context.js';
import { Patience } from '../patience.js';
import type { Tc, Timeout } from './timeout.js';

const BACK_OFF = 1.5;
const MAX_BACK_OFF = 4;
/** There is no use in waiting long for a leader whose link is down. */
const UNREACHABLE_LEADER_MS = 100;

export interface Wait {
  hasWork: boolean;
  committedRound: number;
  leader: number;
  /** The replica from which progress has to come: the leader, or after a vote the next one. */
  awaited: number;
  /** The longest that an honest leader waits on purpose. */
  gatherMs: number;
}

export class Pacemaker {
  round = 1;
  /** The certificate that ended the last round, if it timed out. */
  tc: Tc | undefined;
  private timeouts = new Map<number, Timeout>();
  private waitingSinceMs: number | undefined;
  /** Before its vote a replica hurries the leader, and after it the next one. Neither may use up the other. */
  private hurried: 'leader' | 'next' | undefined;
  private readonly patience: Patience;

  constructor(private readonly context: Context) {
    this.patience = new Patience(context);
  }

  /** Moves past a round that has a QC, or the given TC. */
  finish(round: number, tc?: Tc): void {
    if (round < this.round) return;
    this.round = round + 1;
    this.tc = tc;
    this.timeouts = new Map();
    this.waitingSinceMs = undefined;
    this.hurried = undefined;
  }

  timeoutOf(replica: number): Timeout | undefined {
    return this.timeouts.get(replica);
  }

  /** Counts a valid timeout for the current round, and returns the TC once there is one. */
  count(timeout: Timeout): Tc | undefined {
    this.timeouts.set(timeout.replica, timeout);
    if (this.timeouts.size < this.context.quorum) return undefined;
    return { round: this.round, timeouts: [...this.timeouts.values()].sort((a, b) => a.replica - b.replica) };
  }

  /** True once before and once after the vote: when half of the wait has passed, or at once for a doubtful next leader. */
  shouldHurry(wait: Wait, hasVoted: boolean): boolean {
    const whom = hasVoted ? 'next' : 'leader';
    if (this.hurried === whom || !wait.hasWork || this.waitingSinceMs === undefined) return false;
    if (this.timeouts.has(this.context.self)) return false;
    const { leader, awaited } = wait;
    const isDoubtful =
      awaited !== leader && (this.patience.suspects(awaited) || this.context.peers.isDown(awaited));
    if (!isDoubtful && !this.context.isDue(this.waitingSinceMs + this.firstWaitMs(wait) / 2)) return false;
    this.hurried = whom;
    return true;
  }

  /**
   * Whether to send a timeout now, for the first time or again. The timer runs only while there is work,
   * so an idle cluster is silent.
   */
  shouldTimeOut(wait: Wait): boolean {
    const { context } = this;
    const joined = this.timeouts.has(context.self);
    if (joined || this.timeouts.size <= context.faults) {
      this.waitingSinceMs = wait.hasWork ? (this.waitingSinceMs ?? context.nowMs) : undefined;
      if (this.waitingSinceMs === undefined) return false;
      const waitMs = joined ? this.fullWaitMs(wait) : this.firstWaitMs(wait);
      if (!context.isDue(this.waitingSinceMs + waitMs)) return false;
    }
    if (!joined) this.patience.gaveUpOn(wait.leader);
    this.waitingSinceMs = context.nowMs;
    context.wakeAt(context.nowMs + context.tuning.roundTimeoutMs);
    return true;
  }

  private firstWaitMs(wait: Wait): number {
    const isDown = this.context.peers.isDown(wait.awaited);
    const mostMs = Math.min(this.fullWaitMs(wait), this.patience.waitMs(wait.leader, wait.gatherMs));
    return isDown ? Math.min(UNREACHABLE_LEADER_MS, mostMs) : mostMs;
  }

  private fullWaitMs({ committedRound }: Wait): number {
    const failedRounds = Math.max(0, this.round - committedRound - 3);
    return this.context.tuning.roundTimeoutMs * Math.min(BACK_OFF ** failedRounds, MAX_BACK_OFF);
  }
}
