import type { Context, Link } from '../context/context.js';
import type { Outgoing } from './core.js';
import { type Channel, onChannel } from './messages.js';

/** The messages that are to leave. Waking a peer costs more than most messages do, so those that can wait share a frame. */
export class Outbox {
  private readonly urgent: Outgoing[] = [];
  private readonly soon: Outgoing[] = [];
  private soonSinceMs = 0;
  private readonly lazy = new Map<number, { messages: Uint8Array[]; sinceMs: number }>();

  constructor(private readonly context: Context) {}

  linkOn(channel: Channel): Link {
    return {
      send: (to, bytes) => this.send(to, onChannel(channel, bytes)),
      sendSoon: (to, bytes) => {
        if (this.soon.length === 0) this.soonSinceMs = this.context.nowMs;
        this.soon.push({ to, message: onChannel(channel, bytes) });
      },
      broadcast: (bytes) => {
        const message = onChannel(channel, bytes);
        for (const to of this.context.peers.sources) this.send(to, message);
      },
      broadcastLazily: (bytes, urgentTo) => {
        const message = onChannel(channel, bytes);
        for (const to of this.context.peers.sources) {
          if (to === urgentTo) this.send(to, message);
          else if (!this.lazy.get(to)?.messages.push(message)) {
            this.lazy.set(to, { messages: [message], sinceMs: this.context.nowMs });
          }
        }
      },
    };
  }

  /** The arguments are how long each kind may wait. Anything urgent means a sync, which takes `sendSoon`'s along. */
  take(soonMs: number, lazyMs: number): Outgoing[] {
    if (this.soon.length > 0 && (this.urgent.length > 0 || this.context.isDue(this.soonSinceMs + soonMs))) {
      for (const { to, message } of this.soon.splice(0)) this.send(to, message);
    }
    for (const [to, { sinceMs }] of this.lazy) {
      const hasRide = this.urgent.some((outgoing) => outgoing.to === to);
      if (hasRide || this.context.isDue(sinceMs + lazyMs)) this.release(to);
    }
    return this.urgent.splice(0);
  }

  private send(to: number, message: Uint8Array): void {
    this.release(to);
    this.urgent.push({ to, message });
  }

  private release(to: number): void {
    for (const message of this.lazy.get(to)?.messages ?? []) this.urgent.push({ to, message });
    this.lazy.delete(to);
  }
}
