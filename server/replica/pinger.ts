// Measures the round trip to a quorum while this replica is logging.
import type { Context, Link } from '../context/context.js';
import { encodeReplicaMessage } from './messages.js';

const EVERY_MS = 100;
/** Several are under way where a round trip is long. Older ones were lost. */
const MAX_AWAITED = 32;

export class Pinger {
  private readonly awaited = new Map<number, { atMs: number; answeredBy: Set<number> }>();
  private dueAtMs = 0;

  constructor(
    private readonly context: Context,
    private readonly link: Link,
  ) {}

  /** Call in a turn that sends to every peer anyway. */
  ping(): void {
    const { nowMs, now } = this.context;
    if (nowMs < this.dueAtMs) return;
    this.dueAtMs = nowMs + EVERY_MS;
    // The time names the ping, so that an answer to one from before a restart fits none.
    this.awaited.set(now.wallUs, { atMs: nowMs, answeredBy: new Set() });
    for (const oldest of this.awaited.keys())
      if (this.awaited.size > MAX_AWAITED) this.awaited.delete(oldest);
    this.link.broadcast(encodeReplicaMessage({ kind: 'ping', name: now.wallUs }));
  }

  answer(peer: number, name: number): void {
    this.link.sendSoon(peer, encodeReplicaMessage({ kind: 'pong', name }));
  }

  answered(peer: number, name: number): void {
    const { quorum, roundTrip, nowMs } = this.context;
    const ping = this.awaited.get(name);
    if (ping?.answeredBy.add(peer).size !== quorum - 1) return;
    this.awaited.delete(name);
    roundTrip.pings.add(nowMs - ping.atMs);
  }
}
