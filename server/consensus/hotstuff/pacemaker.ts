// Which round it is, when to give up on it, and who else has.
import type { Context } from '../../context/context.js';
import type { Tc, Timeout } from './timeout.js';

const BACK_OFF = 1.5;
const MAX_BACK_OFF = 4;
/** There is no use in waiting long for a leader whose link is down. */
const UNREACHABLE_LEADER_MS = 100;

export class Pacemaker {
  round = 1;
  /** The certificate that ended the last round, if it timed out. */
  tc: Tc | undefined;
  private timeouts = new Map<number, Timeout>();
  private waitingSinceMs: number | undefined;

  constructor(private readonly context: Context) {}

  /** Moves past a round that has a QC, or the given TC. */
  finish(round: number, tc?: Tc): void {
    if (round < this.round) return;
    this.round = round + 1;
    this.tc = tc;
    this.timeouts = new Map();
    this.waitingSinceMs = undefined;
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

  /**
   * Whether to send a timeout now, for the first time or again. The timer runs only while there is work,
   * so an idle cluster is silent. `awaited` is the replica from which progress has to come.
   */
  shouldTimeOut(hasWork: boolean, committedRound: number, awaited: number): boolean {
    const { context } = this;
    const joined = this.timeouts.has(context.self);
    if (joined || this.timeouts.size <= context.faults) {
      this.waitingSinceMs = hasWork ? (this.waitingSinceMs ?? context.nowMs) : undefined;
      if (this.waitingSinceMs === undefined) return false;
      const failedRounds = Math.max(0, this.round - committedRound - 3);
      const fullMs = context.tuning.roundTimeoutMs * Math.min(BACK_OFF ** failedRounds, MAX_BACK_OFF);
      const waitMs =
        !joined && context.peers.isDown(awaited) ? Math.min(UNREACHABLE_LEADER_MS, fullMs) : fullMs;
      if (!context.isDue(this.waitingSinceMs + waitMs)) return false;
    }
    this.waitingSinceMs = context.nowMs;
    context.wakeAt(context.nowMs + context.tuning.roundTimeoutMs);
    return true;
  }
}
