// Listens to all replicas for a while: the shape of connecting, of asking for the position, and of a query.
import type { Link } from './link.js';
import type { ReplicaFrame } from './protocol/frames.js';
import type { Listener, Replicas } from './replicas.js';

export interface PollControl<T> {
  /** Only the first call counts. */
  finish(value: T | undefined): void;
  /** Gives up after a delay. Of several, the earliest counts. */
  giveUpIn(delayMs: number): void;
}

export interface Poll<T> {
  start(control: PollControl<T>): void;
  received(link: Link, frame: ReplicaFrame, control: PollControl<T>): void;
  dropped?(control: PollControl<T>): void;
  /** There is a new epoch. */
  changed?(control: PollControl<T>): void;
}

/** Resolves to undefined if it gives up, is aborted, or the client closes. It leaves no timer or listener. */
export function runPoll<T>(
  replicas: Replicas,
  signal: AbortSignal | undefined,
  poll: Poll<T>,
): Promise<T | undefined> {
  if (replicas.isClosed || signal?.aborted) return Promise.resolve(undefined);
  return new Promise((resolve) => {
    const timers: ReturnType<typeof setTimeout>[] = [];
    const giveUp = (): void => control.finish(undefined);
    const listener: Listener = {
      received: (link, frame) => poll.received(link, frame, control),
      dropped: () => poll.dropped?.(control),
      changed: (isNewEpoch) => isNewEpoch && poll.changed?.(control),
      closed: giveUp,
    };
    const control: PollControl<T> = {
      finish(value) {
        for (const timer of timers) clearTimeout(timer);
        signal?.removeEventListener('abort', giveUp);
        replicas.listeners.delete(listener);
        resolve(value);
      },
      giveUpIn(delayMs) {
        if (replicas.listeners.has(listener)) timers.push(setTimeout(giveUp, delayMs));
      },
    };
    signal?.addEventListener('abort', giveUp);
    replicas.listeners.add(listener);
    poll.start(control);
  });
}
