import type { Context, Link } from '../runtime/context.js';
import type { Outgoing } from './core.js';
import { type Channel, onChannel } from './messages.js';

/** With the stretch added it exceeds the time between logs, so on a busy link nothing lazy travels alone. */
const LAZY_MS = 15;

/** The messages that are to leave. Waking a peer costs more than most messages do, so those that can wait share a frame. */
export class Outbox {
  private readonly urgent: Outgoing[] = [];
  private readonly lazy = new Map<number, { messages: Uint8Array[]; sinceMs: number }>();

  constructor(private readonly context: Context) {}

  linkOn(channel: Channel): Link {
    return {
      send: (to, bytes) => this.send(to, onChannel(channel, bytes)),
      broadcast: (bytes) => {
        const message = onChannel(channel, bytes);
        for (const to of this.context.others) this.send(to, message);
      },
      broadcastLazily: (bytes, urgentTo) => {
        const message = onChannel(channel, bytes);
        for (const to of this.context.others) {
          if (to === urgentTo) this.send(to, message);
          else if (!this.lazy.get(to)?.messages.push(message)) {
            this.lazy.set(to, { messages: [message], sinceMs: this.context.nowMs });
          }
        }
      },
    };
  }

  take(stretchMs: number): Outgoing[] {
    for (const [to, { sinceMs }] of this.lazy) {
      const hasRide = this.urgent.some((outgoing) => outgoing.to === to);
      if (hasRide || this.context.isDue(sinceMs + LAZY_MS + stretchMs)) this.release(to);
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
