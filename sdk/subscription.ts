// Follows the order from one replica at a time, trusting none. Credits bound what waits for a slow consumer.
import type { Link } from './link.js';
import { verifyPage } from './page.js';
import { runPoll } from './poll.js';
import { encodeClientFrame, type Page, type ReplicaFrame } from './protocol/frames.js';
import { GRACE_MS, type Listener, type Replicas } from './replicas.js';
import type { Commitment, SubscribeOptions } from './types.js';

const CREDITS = 4;
const MAX_STALL_MS = 60_000;
/** A replica that sends less than this while it is behind has stalled. One that sends more only loses its turn. */
const PROGRESS_BYTES = 16 * 1024;

/** The position that the cluster has reached now. Undefined if the wait is aborted. */
export async function currentPosition(
  replicas: Replicas,
  signal: AbortSignal | undefined,
): Promise<number | undefined> {
  const id = replicas.newId();
  const ask = encodeClientFrame({ kind: 'ask-position', id });
  const claims = new Map<Link, number>();
  await runPoll(replicas, signal, {
    start: () => replicas.broadcast(ask),
    received(link, frame, control) {
      if (frame.kind === 'welcome') link.send(ask);
      if (frame.kind !== 'position' || frame.id !== id || claims.has(link)) return;
      claims.set(link, frame.position);
      if (claims.size >= replicas.quorum) control.finish(undefined);
      else if (claims.size > replicas.faults) control.giveUpIn(GRACE_MS);
    },
  });
  return claims.size > replicas.faults ? replicas.vouchedFor(claims.values()) : undefined;
}

class Subscription implements Listener {
  private source: Link | undefined;
  /** The index of the replica that is tried next. Clients start at random, to spread the load. */
  private turn: number;
  private id = 0;
  private pages: Page[] = [];
  /** Replicas that have lied, stalled or declined. They get another chance when no other is left. */
  private readonly shunned = new Set<Link>();
  /** Where the cluster was at the last check, and what the source has sent since. */
  private target = 0;
  private bytesSinceCheck = 0;
  private patienceMs: number;
  private timer: ReturnType<typeof setTimeout> | undefined;
  private isWaiting = false;
  private wake: (() => void) | undefined;
  isEnded = false;

  constructor(
    private readonly replicas: Replicas,
    private next: number,
    private readonly stallMs: number,
  ) {
    this.turn = Math.floor(Math.random() * replicas.links.length);
    this.patienceMs = stallMs;
    replicas.listeners.add(this);
    this.check();
  }

  /** The next verified commitments, or none once it has ended. */
  async read(): Promise<Commitment[]> {
    while (!this.isEnded) {
      const page = this.pages.shift();
      if (!page) {
        this.isWaiting = true;
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
        this.isWaiting = false;
        continue;
      }
      const { id } = this;
      const commitments = await verifyPage(this.replicas.cluster, page, this.next);
      // The source changed meanwhile, and the new one was asked for these positions again.
      if (id !== this.id) continue;
      if (!commitments) {
        this.move(true);
        continue;
      }
      this.next += commitments.length;
      this.replicas.provenPosition = Math.max(this.replicas.provenPosition, this.next - 1);
      for (const { body } of page.commitments) this.bytesSinceCheck += body.length;
      this.source?.send(encodeClientFrame({ kind: 'credit', id }));
      return commitments;
    }
    return [];
  }

  received(link: Link, frame: ReplicaFrame): void {
    if (frame.kind === 'welcome' && !this.source) this.move(false);
    if ((frame.kind !== 'page' && frame.kind !== 'declined') || link !== this.source || frame.id !== this.id)
      return;
    if (frame.kind === 'declined' || this.pages.push(frame) > CREDITS) this.move(true);
    this.wake?.();
  }

  dropped(link: Link): void {
    if (link === this.source) this.move(false);
  }

  readonly closed = (): void => {
    this.isEnded = true;
    clearTimeout(this.timer);
    this.replicas.listeners.delete(this);
    this.leave();
    this.wake?.();
  };

  private check(): void {
    const { replicas } = this;
    // No rate tells a drip from a slow link, so the replicas take turns for as long as the consumer is kept waiting.
    const isBehind = this.isWaiting && this.next <= this.target;
    const isStalled = isBehind && this.bytesSinceCheck < PROGRESS_BYTES;
    const hasOther = replicas.links.some(
      (link) => link !== this.source && link.isUp && !this.shunned.has(link),
    );
    if (isBehind && !isStalled && !hasOther) this.shunned.clear();
    if (!this.source) {
      // If every replica has stalled, the fault may be a slow link here, so they all get more time.
      if (this.shunned.size > 0)
        this.patienceMs = Math.min(this.patienceMs * 2, Math.max(this.stallMs, MAX_STALL_MS));
      this.shunned.clear();
    }
    if (isBehind || !this.source) this.move(isStalled);
    this.target = replicas.vouchedFor(replicas.links.map((link) => link.position));
    this.bytesSinceCheck = 0;
    this.timer = setTimeout(() => this.check(), this.source ? this.patienceMs : this.stallMs);
  }

  private move(isAtFault: boolean): void {
    if (isAtFault && this.source) this.shunned.add(this.source);
    this.leave();
    const { links } = this.replicas;
    const inTurn = [...links.slice(this.turn), ...links.slice(0, this.turn)];
    this.source = inTurn.find((link) => link.isUp && !this.shunned.has(link));
    if (!this.source) return;
    this.turn = this.source.replica + 1;
    this.source.send(
      encodeClientFrame({ kind: 'subscribe', id: this.id, from: this.next, credits: CREDITS }),
    );
  }

  private leave(): void {
    const { source, id } = this;
    this.source = undefined;
    this.id = this.replicas.newId();
    this.pages = [];
    this.target = 0;
    source?.send(encodeClientFrame({ kind: 'unsubscribe', id }));
  }
}

export function subscribe(
  replicas: Replicas,
  { from, signal }: SubscribeOptions,
  stallMs: number,
): AsyncIterableIterator<Commitment> {
  // Asked at once, not at the first `next`, so that a request submitted right after the call is not missed.
  const before = from === undefined ? currentPosition(replicas, signal) : from - 1;
  const proven = from === undefined ? replicas.provenPosition : 0;
  let subscription: Subscription | undefined;
  let isReturned = false;

  async function* follow(): AsyncGenerator<Commitment, undefined> {
    const position = await before;
    if (position === undefined || isReturned || replicas.isClosed || signal?.aborted) return;
    subscription = new Subscription(replicas, Math.max(position, proven) + 1, stallMs);
    signal?.addEventListener('abort', subscription.closed);
    try {
      while (!subscription.isEnded) {
        for (const commitment of await subscription.read()) if (!subscription.isEnded) yield commitment;
      }
    } finally {
      signal?.removeEventListener('abort', subscription.closed);
      subscription.closed();
    }
  }

  const generator = follow();
  const iterator: AsyncIterableIterator<Commitment> = {
    next: () => generator.next(),
    return() {
      // A generator's own `return` would queue behind a `next` that waits for an idle cluster.
      isReturned = true;
      subscription?.closed();
      return generator.return(undefined);
    },
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}
