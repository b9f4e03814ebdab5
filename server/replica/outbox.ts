import type { Link } from '../runtime/context.js';
import type { Outgoing } from './core.js';
import { type Channel, onChannel } from './messages.js';

/** The messages of the current turn. */
export class Outbox {
  private readonly messages: Outgoing[] = [];

  constructor(private readonly others: readonly number[]) {}

  linkOn(channel: Channel): Link {
    return {
      send: (to, bytes) => this.messages.push({ to, message: onChannel(channel, bytes) }),
      broadcast: (bytes) => {
        const message = onChannel(channel, bytes);
        for (const to of this.others) this.messages.push({ to, message });
      },
    };
  }

  take(): Outgoing[] {
    return this.messages.splice(0);
  }
}
