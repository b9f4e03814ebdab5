import { MAX_DELAY_MS } from './options.js';

/** Runs work with a signal that aborts after a time, with the caller's signal, or once the work has ended. */
export async function withDeadline<T>(
  timeoutMs: number,
  signal: AbortSignal | undefined,
  work: (limit: AbortController) => Promise<T>,
): Promise<T> {
  const limit = new AbortController();
  const stop = (): void => limit.abort(new Error(`no answer within ${timeoutMs} ms`));
  const timer = setTimeout(stop, Math.min(timeoutMs, MAX_DELAY_MS));
  // Up to a hundred fetches share the signal, and Node warns of more than ten listeners on one.
  const own = signal && AbortSignal.any([signal]);
  own?.addEventListener('abort', stop);
  try {
    return await work(limit);
  } finally {
    clearTimeout(timer);
    own?.removeEventListener('abort', stop);
    limit.abort();
  }
}
