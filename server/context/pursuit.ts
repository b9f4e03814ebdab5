import type { Context } from './context.js';

/** What is merely in flight usually arrives within this time, and then nothing is asked. */
const GRACE_MS = 20;
/** After a fetch was needed, the next probably is too: a faulty replica may be keeping its messages from this one. */
const EAGER_FOR_MS = 2000;
/** The head start of one request before another peer is asked too. It grows with what the last page brought. */
const HEAD_START_MS = 10;
const HEAD_START_MS_AN_ITEM = 2;
/** A peer that had nothing to give is left alone for this long. */
const ASK_AGAIN_MS = 80;
export const ANSWER_TIMEOUT_MS = 1000;

/**
 * Decides when, and of whom, to ask for the next page of something numbered that this replica lacks. Up to f+1 peers
 * are asked at once, one after another, so a peer that lies or dawdles costs only its head start.
 */
export class Pursuit {
  private readonly claims = new Map<number, number>();
  /** The requests that await an answer. */
  private readonly asked = new Map<number, { have: number; deadlineMs: number }>();
  private readonly leftAloneUntilMs = new Map<number, number>();
  private dueAtMs: number | undefined;
  private eagerUntilMs = Number.NEGATIVE_INFINITY;
  private had = 0;
  private lastGain = 0;
  private attempt = 0;

  constructor(
    private readonly context: Context,
    private readonly firstChoice = context.self,
    /** For what every peer sends by itself, but lazily: it is asked for only once none has come for so long. */
    private readonly leastGraceMs = 0,
  ) {}

  /** A peer says that it has everything up to a number. It may be lying. */
  claim(peer: number, upTo: number): void {
    this.claims.set(peer, Math.max(upTo, this.claims.get(peer) ?? 0));
  }

  /** The peer to ask now, if any. `proven` says that more than `have` is known to exist. */
  next(have: number, proven: boolean): number | undefined {
    const { context, claims, asked } = this;
    const { nowMs } = context;
    for (const [peer, { deadlineMs }] of asked) {
      if (context.isDue(deadlineMs)) this.giveUpOn(peer);
    }
    for (const [peer, upTo] of claims) if (upTo <= have) claims.delete(peer);
    if (!proven && claims.size === 0) {
      this.dueAtMs = undefined;
      this.attempt = this.lastGain = 0;
      return undefined;
    }
    if (this.leastGraceMs > 0 && have > this.had) this.dueAtMs = undefined;
    this.had = have;
    const among = context.peers.sources.filter(
      (peer) =>
        (proven || claims.has(peer)) &&
        !asked.has(peer) &&
        context.isDue(this.leftAloneUntilMs.get(peer) ?? 0),
    );
    if (among.length === 0) this.dueAtMs = undefined;
    if (among.length === 0 || asked.size > context.faults) return undefined;
    this.dueAtMs ??= nowMs + Math.max(this.leastGraceMs, nowMs < this.eagerUntilMs ? 0 : GRACE_MS);
    if (!context.isDue(this.dueAtMs)) return undefined;

    const peer = context.peers.choose(this.firstChoice, this.attempt++, nowMs, among);
    asked.set(peer, { have, deadlineMs: nowMs + ANSWER_TIMEOUT_MS });
    this.dueAtMs =
      nowMs + Math.min(HEAD_START_MS + HEAD_START_MS_AN_ITEM * this.lastGain, ANSWER_TIMEOUT_MS / 2);
    context.wakeAt(this.dueAtMs);
    return peer;
  }

  /** `gain` is the number of new items in the peer's page, and `have` how far this replica is with them. */
  answered(peer: number, gain: number, have: number): void {
    const { context } = this;
    const request = this.asked.get(peer);
    if (!request) return;
    this.asked.delete(peer);
    if (gain > 0) {
      context.wasHelped = true;
      this.lastGain = gain;
      this.had = have;
      this.dueAtMs = context.nowMs + (gain > 1 ? 0 : this.leastGraceMs);
      this.eagerUntilMs = context.nowMs + EAGER_FOR_MS;
    } else if (have === request.have) {
      this.claims.delete(peer);
      this.leftAloneUntilMs.set(peer, context.nowMs + ASK_AGAIN_MS);
    }
  }

  private giveUpOn(peer: number): void {
    this.context.peers.failedToAnswer(peer, this.context.nowMs);
    this.asked.delete(peer);
    this.claims.delete(peer);
  }
}
