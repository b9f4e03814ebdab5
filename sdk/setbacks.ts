// Why each replica has failed a subscription since it last made progress, and when that is reason to give up.
import { SubscribeError } from './errors.js';
import type { Link } from './link.js';
import { HEARTBEAT_MS } from './protocol/frames.js';
import type { Replicas } from './replicas.js';

/** A refusal is plain, so it is tried again only for as long as a closing subscription may take to free its place. */
const DECLINED_MS = 5000;

export class Setbacks {
  private readonly byLink = new Map<Link, { code: 'declined' | 'stalled'; reason: string }>();
  private beats = 0;

  constructor(
    private readonly replicas: Replicas,
    private readonly timeoutMs: number,
  ) {}

  add(link: Link, code: 'declined' | 'stalled', reason: string): void {
    this.byLink.set(link, { code, reason });
  }

  clear(): void {
    this.byLink.clear();
    this.beats = 0;
  }

  /** Gives up once every replica in reach has failed for a while. With only f in reach, it is an outage. */
  beat(position: number): SubscribeError | undefined {
    const { links, faults } = this.replicas;
    const up = links.filter((link) => link.isUp);
    if (up.length <= faults) this.clear();
    if (this.byLink.size === 0) return undefined;
    const waitedMs = this.beats++ * HEARTBEAT_MS;
    if (up.some((link) => !this.byLink.has(link))) return undefined;
    const isDeclined = up.filter((link) => this.byLink.get(link)?.code === 'declined').length > faults;
    if (waitedMs < Math.min(this.timeoutMs, isDeclined ? DECLINED_MS : this.timeoutMs)) return undefined;

    const reasons = up.map((link) => `${link.name}: ${this.byLink.get(link)?.reason}`);
    const causes = [...reasons, ...this.replicas.problems()].join('; ');
    const again = `subscribe again from position ${position}`;
    return isDeclined
      ? new SubscribeError('declined', `the replicas decline the subscription (${causes})`, {
          remedy: `End other subscriptions, or have api.maxSubscriptions raised. Then ${again}.`,
        })
      : new SubscribeError('stalled', `no replica serves position ${position} (${causes})`, {
          remedy: `Check the replicas and the network. Then ${again}.`,
        });
  }
}
