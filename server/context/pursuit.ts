import type { Context } from './context.js';

/** What is merely in flight usually arrives within this time, and then nothing is asked. */
const GRACE_MS = 80;
export const ANSWER_TIMEOUT_MS = 1000;

/** Decides when, and of whom, to ask for the next page of something numbered that this replica lacks. */
export class Pursuit {
  private readonly claims = new Map<number, number>();
  private dueAtMs: number | undefined;
  private asked: number | undefined;
  private attempt = 0;

  constructor(
    private readonly context: Context,
    private readonly firstChoice = context.self,
  ) {}

  /** A peer says that it has everything up to a number. It may be lying. */
  claim(peer: number, upTo: number): void {
    this.claims.set(peer, Math.max(upTo, this.claims.get(peer) ?? 0));
  }

  /** The peer to ask now, if any. `proven` says that more than `have` is known to exist. */
  next(have: number, proven: boolean): number | undefined {
    const { context } = this;
    for (const [peer, upTo] of this.claims) if (upTo <= have) this.claims.delete(peer);
    if (!proven && this.claims.size === 0) {
      this.dueAtMs = this.asked = undefined;
      this.attempt = 0;
      return undefined;
    }
    this.dueAtMs ??= context.nowMs + GRACE_MS;
    if (!context.isDue(this.dueAtMs)) return undefined;

    if (this.asked !== undefined) {
      context.peers.failedToAnswer(this.asked, context.nowMs);
      this.answered(this.asked, false);
      return this.next(have, proven);
    }
    const among = proven ? context.others : context.others.filter((peer) => this.claims.has(peer));
    this.asked = context.peers.choose(this.firstChoice, this.attempt++, context.nowMs, among);
    this.dueAtMs = context.nowMs + ANSWER_TIMEOUT_MS;
    context.wakeAt(this.dueAtMs);
    return this.asked;
  }

  answered(peer: number, helped: boolean): void {
    if (peer !== this.asked) return;
    this.asked = undefined;
    this.dueAtMs = this.context.nowMs + (helped ? 0 : GRACE_MS);
    if (!helped) this.claims.delete(peer);
  }
}
