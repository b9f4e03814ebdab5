// Follows the order from one replica at a time, trusting none. Credits bound what waits for a slow consumer.
import { SubscribeError } from './errors.js';
import { type Link, quoteReplica } from './link.js';
import type { Settings } from './options.js';
import { verifyPage } from './page.js';
import { runPoll } from './poll.js';
import type { Hex } from './protocol/bytes.js';
import { encodeClientFrame, type FrameOf, type Page, type ReplicaFrame } from './protocol/frames.js';
import { GRACE_MS, historyReplaced, type Listener, type Replicas } from './replicas.js';
import { type Setback, Setbacks } from './setbacks.js';
import type { Commitment, SubscribeOptions } from './types.js';

const CREDITS = 4;
const MAX_STALL_MS = 60_000;
/** A replica that sends less than this while it is behind has stalled. One that sends more only loses its turn. */
const PROGRESS_BYTES = 16 * 1024;

export type SubscriptionSettings = Pick<Settings, 'stallMs' | 'timeoutMs'> & { prunedMs?: number };

function throwIfFailed({ failure }: Replicas): void {
  if (failure) throw new SubscribeError(failure.code, failure.message, { remedy: failure.remedy });
}

/** The position that the cluster has reached now. Undefined if the wait is aborted. */
export async function currentPosition(
  replicas: Replicas,
  signal: AbortSignal | undefined,
): Promise<number | undefined> {
  const id = replicas.newId();
  const ask = encodeClientFrame({ kind: 'ask-position', id });
  const claims = new Map<Link, number>();
  // New members may not have caught up with the cut.
  const floor = replicas.cluster.after;
  let position: number | undefined;
  await runPoll(replicas, signal, {
    start: () => replicas.broadcast(ask),
    changed: () => replicas.broadcast(ask),
    received(link, frame, control) {
      if (frame.kind === 'welcome') link.send(ask);
      if (frame.kind !== 'position' || frame.id !== id) return;
      if (!claims.has(link)) claims.set(link, frame.position);
      const ofMembers = replicas.links.flatMap((member) => claims.get(member) ?? []);
      if (ofMembers.length <= replicas.faults) return;
      position = Math.max(floor, replicas.vouchedFor(ofMembers));
      if (ofMembers.length >= replicas.quorum) control.finish(undefined);
      else control.giveUpIn(GRACE_MS);
    },
  });
  if (!signal?.aborted) throwIfFailed(replicas);
  return position;
}

export class Subscription implements Listener {
  private source: Link | undefined;
  private sourceAtBeat: Link | undefined;
  /** The index of the replica that is tried next. Clients start at random, to spread the load. */
  private turn: number;
  private id = 0;
  /** A `pruned` waits its turn, since the pages before it may be the last copies. */
  private pages: FrameOf<'page' | 'pruned'>[] = [];
  /** The chain's value before `next`, once a page has been read. */
  private chain: Hex | undefined;
  private readonly setbacks: Setbacks;
  private error: SubscribeError | undefined;
  private readonly stallMs: number;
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
    { stallMs, timeoutMs, prunedMs }: SubscriptionSettings,
  ) {
    this.stallMs = stallMs;
    this.setbacks = new Setbacks(replicas, timeoutMs, prunedMs);
    this.turn = Math.floor(Math.random() * replicas.links.length);
    this.patienceMs = stallMs;
    replicas.listeners.add(this);
    this.check();
  }

  /** The next verified commitments, or none once it has been closed. It throws if it cannot go on. */
  async read(): Promise<Commitment[]> {
    while (!this.isEnded) {
      const page = this.pages.shift();
      if (!page) {
        if (this.error) throw this.error;
        this.isWaiting = true;
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
        this.isWaiting = false;
        continue;
      }
      if (page.kind === 'pruned') {
        const { oldest } = page;
        if (oldest > this.next) this.blame('pruned', `its history begins at ${oldest}`, oldest);
        else this.blame('stalled', 'it calls a position pruned that it keeps');
        this.error = this.setbacks.judge(this.next, false);
        continue;
      }
      const { id } = this;
      const commitments = await verifyPage(this.replicas.epochs, page, this.next);
      // The source changed meanwhile, and the new one was asked for these positions again.
      if (id !== this.id) continue;
      if (!commitments) {
        this.blame('stalled', 'it sent a page that does not hold');
        continue;
      }
      this.advance(page, commitments);
      if (this.isEnded) break;
      for (const { body } of page.commitments) this.bytesSinceCheck += body.length;
      this.source?.send(encodeClientFrame({ kind: 'credit', id }));
      return commitments;
    }
    throwIfFailed(this.replicas);
    return [];
  }

  beat(): void {
    const { replicas, source } = this;
    const isUpToDate = this.next > replicas.vouchedFor(replicas.links.map((link) => link.position));
    // A consumer that is busy with what it has, or a source that has nothing to send, is no setback.
    const isServed = source !== undefined && source === this.sourceAtBeat && (isUpToDate || !this.isWaiting);
    this.sourceAtBeat = source;
    if (isServed) this.setbacks.clear();
    this.error = this.setbacks.judge(this.next, true);
    // It is thrown at the next read, so that the consumer gets all that came before it.
    if (this.error) this.wake?.();
  }

  received(link: Link, frame: ReplicaFrame): void {
    if (frame.kind === 'welcome' && !this.source) this.move(false);
    if (frame.kind !== 'page' && frame.kind !== 'declined' && frame.kind !== 'pruned') return;
    if (link !== this.source || frame.id !== this.id) return;
    if (frame.kind === 'declined') this.blame('declined', quoteReplica(frame.detail));
    else if (this.pages.push(frame) > CREDITS)
      this.blame('stalled', 'it sent more pages than it was asked for');
    this.wake?.();
  }

  dropped(link: Link): void {
    if (link === this.source) this.move(false);
  }

  changed(isNewEpoch: boolean): void {
    if (!isNewEpoch) return;
    this.shunned.clear();
    if (!this.source || !this.replicas.isMember(this.source)) this.move(false);
  }

  readonly closed = (): void => {
    this.isEnded = true;
    clearTimeout(this.timer);
    this.replicas.listeners.delete(this);
    this.leave();
    this.wake?.();
  };

  /** Each page has its own proof, which does not show that it continues the one before. */
  private advance({ previous, signatures }: Page, commitments: readonly Commitment[]): void {
    const { replicas } = this;
    if (this.chain !== undefined && previous !== this.chain)
      replicas.close(historyReplaced(`position ${this.next} does not continue position ${this.next - 1}`));
    this.chain = previous;
    for (const { position, chain } of commitments) {
      replicas.prove({ position, previous: this.chain, chain }, signatures);
      this.chain = chain;
    }
    this.next += commitments.length;
    this.setbacks.clear();
    this.error = undefined;
  }

  private blame(code: Setback['code'], reason: string, oldest?: number): void {
    if (this.source) this.setbacks.add(this.source, { code, reason, oldest });
    this.move(true);
  }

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
    if (isStalled && this.bytesSinceCheck === 0) this.blame('stalled', 'it sends nothing');
    else if (isBehind || !this.source) this.move(isStalled);
    else if (this.target > 0 && this.next > this.target) this.patienceMs = this.stallMs;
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
    this.turn = links.indexOf(this.source) + 1;
    this.source.send(
      encodeClientFrame({ kind: 'subscribe', id: this.id, from: this.next, credits: CREDITS }),
    );
  }

  private leave(): void {
    const { source, id } = this;
    this.source = undefined;
    this.sourceAtBeat = undefined;
    this.id = this.replicas.newId();
    this.pages = [];
    this.target = 0;
    source?.send(encodeClientFrame({ kind: 'unsubscribe', id }));
  }
}

export function subscribe(
  replicas: Replicas,
  { from, signal }: SubscribeOptions,
  settings: SubscriptionSettings,
): AsyncIterableIterator<Commitment> {
  // Asked at once, not at the first `next`, so that a request submitted right after the call is not missed.
  const before = from === undefined ? currentPosition(replicas, signal) : from - 1;
  // The error reaches the consumer at its first `next`, which may be much later.
  if (before instanceof Promise) before.catch(() => {});
  const proven = from === undefined ? replicas.provenPosition : 0;
  let subscription: Subscription | undefined;
  let isReturned = false;

  async function* follow(): AsyncGenerator<Commitment, undefined> {
    const position = await before;
    if (position === undefined || isReturned || signal?.aborted) return;
    throwIfFailed(replicas);
    if (replicas.isClosed) return;
    subscription = new Subscription(replicas, Math.max(position, proven) + 1, settings);
    signal?.addEventListener('abort', subscription.closed);
    try {
      for (let page = await subscription.read(); page.length > 0; page = await subscription.read()) {
        for (const commitment of page) if (!subscription.isEnded) yield commitment;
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
