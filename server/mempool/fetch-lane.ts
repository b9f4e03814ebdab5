import type { Context } from '../context/context.js';
import { ANSWER_TIMEOUT_MS } from '../context/pursuit.js';
import type { FirstTries } from './first-tries.js';
import { MAX_PAGE_BODIES, type MempoolLink, PAGE_BYTES } from './messages.js';
import type { Candidate } from './pool.js';

const RETRY_STEP_MS = 25;

interface Want {
  candidate: Candidate;
  attempt: number;
  dueAtMs: number;
}

/** Fetches the bodies that one author's logs name. A faulty author's invented commands hold up only its own lane. */
export class FetchLane {
  private readonly wanted = new Map<Candidate, Want>();
  /** One request at a time to each peer. */
  private readonly asked = new Map<number, { wants: Want[]; deadlineMs: number }>();
  private checkAtMs = Number.POSITIVE_INFINITY;

  constructor(
    private readonly context: Context,
    private readonly author: number,
    private readonly link: MempoolLink,
    private readonly firstTries: FirstTries,
  ) {}

  want(candidate: Candidate, dueAtMs: number): void {
    if (this.wanted.has(candidate)) return;
    this.wanted.set(candidate, { candidate, attempt: 0, dueAtMs });
    this.checkAtMs = Math.min(this.checkAtMs, dueAtMs);
  }

  /** The peer has answered, or has taken too long. */
  finishRequest(peer: number): void {
    const request = this.asked.get(peer);
    if (!request) return;
    this.asked.delete(peer);
    this.checkAtMs = this.context.nowMs;
    for (const want of request.wants) {
      if (want.attempt === 0) this.firstTries.ended(want.candidate, peer);
      want.dueAtMs = this.context.nowMs + Math.min(want.attempt++ * RETRY_STEP_MS, ANSWER_TIMEOUT_MS);
      // To the back, or bodies that nobody has would fill every request.
      if (this.wanted.delete(want.candidate)) this.wanted.set(want.candidate, want);
    }
  }

  advance(): void {
    const { context, author } = this;
    for (const [peer, { deadlineMs }] of this.asked) {
      if (!context.isDue(deadlineMs)) continue;
      context.peers.failedToAnswer(peer, context.nowMs);
      this.finishRequest(peer);
    }
    if (!context.isDue(this.checkAtMs)) return;
    for (const [peer, { wants }] of this.dueRequests()) {
      const deadlineMs = context.nowMs + ANSWER_TIMEOUT_MS;
      this.asked.set(peer, { wants, deadlineMs });
      this.link.send(peer, {
        kind: 'fetch-bodies',
        author,
        digests: wants.map(({ candidate }) => candidate.digest),
      });
      context.wakeAt(deadlineMs);
    }
    context.wakeAt(this.checkAtMs);
  }

  private dueRequests(): Map<number, { wants: Want[]; bytes: number }> {
    const { nowMs, peers } = this.context;
    const requests = new Map<number, { wants: Want[]; bytes: number }>();
    const peerByAttempt: number[] = [];
    this.checkAtMs = Number.POSITIVE_INFINITY;
    for (const [candidate, want] of this.wanted) {
      // A candidate leaves the pool when a rival takes its slot.
      if (candidate.bodyId !== undefined || candidate.gone) {
        this.wanted.delete(candidate);
        continue;
      }
      want.dueAtMs = Math.max(want.dueAtMs, this.firstTries.heldUntilMs(candidate));
      if (want.dueAtMs > nowMs) {
        this.checkAtMs = Math.min(this.checkAtMs, want.dueAtMs);
        continue;
      }
      const peer = peerByAttempt[want.attempt] ?? peers.choose(this.author, want.attempt, nowMs);
      peerByAttempt[want.attempt] = peer;
      // What does not fit is looked at again when this peer's request ends.
      if (this.asked.has(peer)) continue;
      const request = requests.get(peer) ?? { wants: [], bytes: 0 };
      if (request.wants.length === MAX_PAGE_BODIES || request.bytes >= PAGE_BYTES) continue;
      requests.set(peer, request);
      request.wants.push(want);
      want.dueAtMs = Number.POSITIVE_INFINITY;
      if (want.attempt > 0) continue;
      request.bytes += candidate.size;
      this.firstTries.began(candidate, peer);
    }
    return requests;
  }
}
