import type { Context } from '../context/context.js';
import type { Candidate } from './pool.js';

const HEAD_START_MS = 100;
const DISTRUST_MS = 30_000;

/** Several authors' logs name one command. This lets its body be asked for once, unless that peer is slow. */
export class FirstTries {
  private readonly tries = new Map<Candidate, { peer: number; atMs: number }>();
  private readonly distrustedUntilMs = new Map<number, number>();

  constructor(private readonly context: Context) {}

  /** Until when other lanes should leave this body to the peer that was asked for it. */
  heldUntilMs(candidate: Candidate): number {
    const first = this.tries.get(candidate);
    if (!first || (this.distrustedUntilMs.get(first.peer) ?? 0) > this.context.nowMs) return 0;
    return first.atMs + HEAD_START_MS;
  }

  began(candidate: Candidate, peer: number): void {
    if (!this.tries.has(candidate)) this.tries.set(candidate, { peer, atMs: this.context.nowMs });
  }

  /** A peer that took much longer than a quorum does to answer gets no head start for a while. */
  ended(candidate: Candidate, peer: number): void {
    const first = this.tries.get(candidate);
    if (first?.peer !== peer) return;
    this.tries.delete(candidate);
    const { nowMs, roundTrip } = this.context;
    if (nowMs - first.atMs > HEAD_START_MS / 10 + 2 * (roundTrip.ms ?? 0))
      this.distrustedUntilMs.set(peer, nowMs + DISTRUST_MS);
  }
}
