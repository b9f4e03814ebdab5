// A client's requests, from `submit` until each has its answer. A request has no timer or listener of its own.
import { SubmitError, type SubmitErrorCode } from './errors.js';
import type { Hex } from './protocol/bytes.js';
import { COMMAND_HEADER_BYTES } from './protocol/command.js';
import type { ErrorDetails } from './protocol/errors.js';
import type { Submitted } from './types.js';

/** About what a waiting request and its promise take beside the bytes. */
const OVERHEAD_BYTES = 256;
/** A command stops growing here, so that it does not hold up the frames behind it. */
export const TARGET_COMMAND_BYTES = 256 * 1024;

export interface Request {
  readonly bytes: Uint8Array;
  readonly deadlineMs: number;
  readonly signal: AbortSignal | undefined;
  readonly resolve: (submitted: Submitted) => void;
  readonly reject: (error: SubmitError) => void;
  /** Of the command that carries it, while that command may commit. */
  digest: Hex | undefined;
  settled: boolean;
}

export interface Batch {
  requests: Request[];
  /** No further request would fit. */
  isFull: boolean;
}

export class RequestQueue {
  /** The memory of the requests that wait to be sent. */
  bytes = 0;
  /** Oldest first, from `head` on. */
  private waiting: Request[] = [];
  private head = 0;
  private readonly bySignal = new Map<AbortSignal, Set<Request>>();

  get length(): number {
    return this.waiting.length - this.head;
  }

  add(request: Request): void {
    this.waiting.push(request);
    this.bytes += request.bytes.length + OVERHEAD_BYTES;
    const { signal } = request;
    if (!signal) return;
    const watched = this.bySignal.get(signal);
    if (watched) watched.add(request);
    else {
      this.bySignal.set(signal, new Set([request]));
      signal.addEventListener('abort', this.aborted);
    }
  }

  /** The oldest requests that fit one command. They stay here until `take`. */
  peek(maxRequests: number, maxBytes: number): Batch {
    this.dropSettled();
    const requests: Request[] = [];
    let size = COMMAND_HEADER_BYTES;
    for (let at = this.head; at < this.waiting.length && requests.length < maxRequests; at++) {
      const request = this.waiting[at] as Request;
      if (request.settled) continue;
      size += 4 + request.bytes.length;
      if (size > maxBytes && requests.length > 0) break;
      requests.push(request);
    }
    return { requests, isFull: requests.length === maxRequests || size >= maxBytes };
  }

  /** Removes a batch from `peek`, none of which has been settled since. */
  take(requests: readonly Request[], digest: Hex): void {
    for (const request of requests) request.digest = digest;
    this.dropSettled();
  }

  /** Puts requests whose command can no longer commit ahead of all others. */
  putBack(requests: Request[]): void {
    for (const request of requests) this.bytes += request.bytes.length + OVERHEAD_BYTES;
    this.waiting = requests.concat(this.waiting.slice(this.head));
    this.head = 0;
  }

  /** Fails the waiting requests that are due by a time. All have the same timeout, so those are the oldest. */
  expire(nowMs: number, fail: (request: Request) => void): void {
    for (let at = this.head; at < this.waiting.length; at++) {
      const request = this.waiting[at] as Request;
      if (request.deadlineMs > nowMs) break;
      fail(request);
    }
    this.dropSettled();
  }

  succeed(request: Request, submitted: Submitted): void {
    if (this.settle(request)) request.resolve(submitted);
  }

  fail(request: Request, code: SubmitErrorCode, message: string, details?: ErrorDetails): void {
    if (this.settle(request))
      request.reject(new SubmitError(code, message, { ...details, digest: request.digest }));
  }

  private settle(request: Request): boolean {
    if (request.settled) return false;
    request.settled = true;
    const { signal } = request;
    const watched = signal && this.bySignal.get(signal);
    if (signal && watched?.delete(request) && watched.size === 0) {
      this.bySignal.delete(signal);
      signal.removeEventListener('abort', this.aborted);
    }
    return true;
  }

  private readonly aborted = (event: Event): void => {
    const signal = event.target as AbortSignal;
    for (const request of this.bySignal.get(signal) ?? []) {
      this.fail(request, 'aborted', 'the request was aborted', { cause: signal.reason });
    }
  };

  /** Steps over the requests at the head that were sent or have failed. */
  private dropSettled(): void {
    for (let next = this.waiting[this.head]; next; next = this.waiting[++this.head]) {
      if (!next.settled && next.digest === undefined) break;
      this.bytes -= next.bytes.length + OVERHEAD_BYTES;
    }
    if (this.head === 0 || this.head < this.length) return;
    this.waiting = this.waiting.slice(this.head);
    this.head = 0;
  }
}
