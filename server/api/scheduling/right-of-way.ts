// One socket can keep the whole cluster busy, and every other client's command then queues behind its own. So while a
// light client is submitting, a heavy one is held to a part of the replica's time. Among themselves they are not.
import { Allowance } from '../../context/allowance.js';
import type { Client } from './fair-queue.js';

/** Taking a command in is about a quarter of all that it costs a replica. */
const SHARE = 0.06;
const BURST_MS = 50;
/** How long a light client counts as present. */
const PRESENT_MS = 2000;

export class RightOfWay {
  private readonly times = new WeakMap<object, Allowance>();
  private lightSeenAtMs = Number.NEGATIVE_INFINITY;

  /** A connection has submitted a command, which took so long. */
  took({ connection }: Client, spentMs: number): void {
    const time = this.times.get(connection) ?? new Allowance(SHARE, BURST_MS);
    this.times.set(connection, time);
    const nowMs = performance.now();
    const leftMs = time.balance(nowMs);
    if (leftMs >= BURST_MS) this.lightClientSeen();
    // A client that had the replica to itself owes nothing for that.
    time.spend(Math.min(spentMs, leftMs + BURST_MS), nowMs);
  }

  /** A client over HTTP counts as light, as it waits for each answer. */
  lightClientSeen(): void {
    this.lightSeenAtMs = performance.now();
  }

  /** How long the connection should be left unread. */
  waitMs({ connection }: Client): number {
    const nowMs = performance.now();
    return nowMs < this.lightSeenAtMs + PRESENT_MS ? (this.times.get(connection)?.waitMs(nowMs) ?? 0) : 0;
  }
}
