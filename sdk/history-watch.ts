// Notices when the replicas no longer hold the history that this client has seen, and then ends the client.
// It acts on proof, or on the lasting word of more than f replicas, so faulty replicas alone cannot set it off.
import { SubscribeError } from './errors.js';
import type { Link } from './link.js';
import { NO_BYTES } from './protocol/bytes.js';
import { encodeClientFrame, NONCE_BYTES, type ReplicaFrame } from './protocol/frames.js';
import { historyReplaced, type Listener, type Replicas } from './replicas.js';
import { Subscription, type SubscriptionSettings } from './subscription.js';

/** Heartbeats for which a sign must last. Replicas that restart need a moment. */
const LASTING_BEATS = 5;

export class HistoryWatch implements Listener {
  private suspiciousBeats = 0;
  /** The links that have connected anew since the history was last compared. */
  private readonly reconnected = new Set<Link>();
  private isComparing = false;
  /** The links whose replica has executed what it had reached, though it reports less. */
  private readonly hasExecuted = new Set<Link>();
  private readonly queryId: number;

  constructor(
    private readonly replicas: Replicas,
    private readonly settings: SubscriptionSettings,
  ) {
    this.queryId = replicas.newId();
  }

  received(link: Link, frame: ReplicaFrame): void {
    if (frame.kind === 'answer' && frame.id === this.queryId) this.hasExecuted.add(link);
    if (frame.kind !== 'welcome' || link.problem === undefined || !this.replicas.proven) return;
    this.reconnected.add(link);
    void this.compare();
  }

  dropped(link: Link): void {
    this.hasExecuted.delete(link);
    if (!this.replicas.audience.includes(link)) this.reconnected.delete(link);
  }

  beat(): void {
    const { replicas } = this;
    const { links, faults, quorum } = replicas;
    const up = links.filter((link) => link.isUp);
    const strangers = links.filter((link) => link.isForeign);
    const isOtherCluster = strangers.length > faults && up.length <= faults;
    const reached = replicas.vouchedFor(links.map((link) => link.reachedBefore));
    const behind = up.filter((link) => link.position < reached && !this.hasExecuted.has(link));
    const isShorter =
      behind.length >= quorum && behind.filter((link) => link.position < link.reachedBefore).length > faults;

    this.suspiciousBeats = isOtherCluster || isShorter ? this.suspiciousBeats + 1 : 0;
    if (isShorter) this.askIfExecuted(behind, reached);
    if (this.suspiciousBeats < LASTING_BEATS) return;
    if (isShorter) {
      const end = Math.max(...behind.map((link) => link.position));
      replicas.close(historyReplaced(`it had reached position ${reached}, and ends at ${end}`));
      return;
    }
    replicas.close({
      code: 'wrong-cluster',
      message: `another cluster answers at the replicas' addresses (${replicas.problems().join('; ')})`,
      remedy: 'If the cluster was made anew, connect again with its new cluster file.',
    });
  }

  /**
   * A replica reports the last position that it has a receipt for, and one that is cut off from its peers may lack
   * their signatures. It answers a query, though, as soon as it has executed the query's least position.
   */
  private askIfExecuted(links: readonly Link[], leastPosition: number): void {
    const nonce = '00'.repeat(NONCE_BYTES);
    const query = encodeClientFrame({
      kind: 'query',
      id: this.queryId,
      nonce,
      leastPosition,
      request: NO_BYTES,
    });
    for (const link of links) link.send(query);
  }

  /** Another history takes f+1 restarts to be signed. After as many, the last proven position is read again. */
  private async compare(): Promise<void> {
    const { replicas } = this;
    const { proven } = replicas;
    if (
      !proven ||
      this.isComparing ||
      replicas.countMembers(this.reconnected) <= replicas.faults ||
      replicas.isClosed
    )
      return;
    this.reconnected.clear();
    this.isComparing = true;
    const subscription = new Subscription(replicas, proven.position, this.settings);
    try {
      const [commitment] = await subscription.read();
      if (commitment && commitment.chain !== proven.chain)
        replicas.close(historyReplaced(`position ${proven.position} is not what it was`));
    } catch (error) {
      // That replicas will not serve the position shows nothing about their history.
      if (!(error instanceof SubscribeError)) throw error;
    } finally {
      subscription.closed();
      this.isComparing = false;
    }
    await this.compare();
  }
}
