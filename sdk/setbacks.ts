// Why each replica has failed a subscription since it last made progress, and when that is reason to give up.
import { SubscribeError } from './errors.js';
import type { Link } from './link.js';
import { HEARTBEAT_MS } from './protocol/frames.js';
import type { Replicas } from './replicas.js';

/** A refusal is plain, so it is tried again only for as long as a closing subscription may take to free its place. */
const DECLINED_MS = 5000;

export interface Setback {
  code: 'declined' | 'stalled' | 'pruned';
  reason: string;
  /** With `pruned`, where the replica says that its history begins. */
  oldest?: number;
}

export class Setbacks {
  private readonly byLink = new Map<Link, Setback>();
  private beats = 0;

  constructor(
    private readonly replicas: Replicas,
    private readonly timeoutMs: number,
    /** The longest wait for a replica that has not said that it has pruned the position, once f+1 have. */
    private readonly prunedMs = timeoutMs,
  ) {}

  add(link: Link, setback: Setback): void {
    this.byLink.set(link, setback);
  }

  clear(): void {
    this.byLink.clear();
    this.beats = 0;
  }

  /** Gives up once every replica in reach has failed for a while. With only f in reach, it is an outage. */
  judge(position: number, isBeat: boolean): SubscribeError | undefined {
    const { links, faults } = this.replicas;
    const up = links.filter((link) => link.isUp);
    if (up.length <= faults) this.clear();
    if (this.byLink.size === 0) return undefined;
    const waitedMs = this.beats * HEARTBEAT_MS;
    if (isBeat) this.beats++;
    if (up.some((link) => !this.byLink.has(link))) return undefined;
    const isDeclined = up.filter((link) => this.byLink.get(link)?.code === 'declined').length > faults;
    const starts = up.flatMap((link) => this.byLink.get(link)?.oldest ?? []).sort((a, b) => a - b);
    const isPruned = starts.length > faults;
    // Pruning is for good, so only a replica that has not said so is worth waiting for.
    const othersMs = starts.length === links.length ? 0 : this.prunedMs;
    const isPlain = isDeclined || starts.length === up.length;
    if (waitedMs < Math.min(this.timeoutMs, isPlain ? DECLINED_MS : Infinity, isPruned ? othersMs : Infinity))
      return undefined;

    const reasons = up.map((link) => `${link.name}: ${this.byLink.get(link)?.reason}`);
    const causes = [...reasons, ...this.replicas.problems()].join('; ');
    if (isPruned) {
      // Liars can raise it past no honest claim. Among 2f+1 claims, they cannot lower it past all honest ones either.
      const oldest = Math.min(starts[faults] as number, this.replicas.vouchedFor(starts));
      const remedy = `Subscribe from position ${oldest} or later, and get what came before from a backup.`;
      const error = new SubscribeError('pruned', `position ${position} is pruned (${causes})`, { remedy });
      return Object.assign(error, { oldest });
    }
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
