// A client's requests, from `submit` until each has its answer. A request has no timer or listener of its own.
import { SubmitError, type SubmitErrorCode, type SubmitErrorDetails } from './errors.js';
import type { Hex } from './protocol/bytes.js';
import { COMMAND_HEADER_BYTES } from './protocol/command.js';
import type { Reason } from './refusals.js';
import { type Proven, RequestGroup, type WhenSent } from './request-group.js';
import type { Submitted } from './types.js';

/** At most about what a waiting request's promise and its handlers take. */
const OVERHEAD_BYTES = 256;

export interface QueueOptions {
  timeoutMs: number;
  /** The most that a command holds. One request alone may have more bytes. */
  maxRequests: number;
  maxBytes: number;
  /** Whether a request must share its command with no other. */
  isAlone(request: Uint8Array): boolean;
}

export interface Batch {
  groups: RequestGroup[];
  /** No further request would fit. */
  isFull: boolean;
}

const memoryOf = ({ size, count }: RequestGroup): number => size + count * OVERHEAD_BYTES;

const failure = ({ code, message, remedy }: Reason): Promise<never> =>
  Promise.reject(new SubmitError(code, message, { remedy }));

export class RequestQueue {
  /** The memory of the requests that wait to be sent. */
  bytes = 0;
  /** Oldest first, from `head` on. */
  private waiting: RequestGroup[] = [];
  private head = 0;
  /** The group that still takes requests. */
  private open: RequestGroup | undefined;
  /** The last command that the waiting requests would make. Groups end where it does, so commands are full. */
  private tailCount = 0;
  private tailSize = COMMAND_HEADER_BYTES;
  private lastGroup: RequestGroup | undefined;
  private readonly bySignal = new Map<AbortSignal, Set<RequestGroup>>();

  constructor(public options: QueueOptions) {}

  get isEmpty(): boolean {
    return this.head === this.waiting.length;
  }

  add(
    request: Uint8Array,
    signal: AbortSignal | undefined,
    whenSent?: WhenSent,
    deadlineMs?: number,
  ): Promise<Submitted> {
    const isAlone = this.options.isAlone(request);
    const size = 4 + request.length;
    if (
      this.isEmpty ||
      isAlone ||
      this.lastGroup?.isAlone ||
      this.tailCount >= this.options.maxRequests ||
      this.tailSize + size > this.options.maxBytes
    ) {
      this.open = undefined;
      this.tailCount = 0;
      this.tailSize = COMMAND_HEADER_BYTES;
    }
    this.tailCount++;
    this.tailSize += size;
    this.bytes += size + OVERHEAD_BYTES;
    if (!this.open || this.open.signal !== signal || this.open.settled)
      this.open = this.openGroup(signal, size, isAlone, deadlineMs);
    return this.open.add(request, whenSent);
  }

  endTick(): void {
    this.open = undefined;
  }

  /** The oldest requests that fit one command. They stay here until `take`. */
  peek(): Batch {
    this.dropSettled();
    const { maxRequests, maxBytes } = this.options;
    const groups: RequestGroup[] = [];
    let [count, size] = [0, COMMAND_HEADER_BYTES];
    for (let at = this.head; at < this.waiting.length && count < maxRequests; at++) {
      const group = this.waiting[at] as RequestGroup;
      if (group.settled) continue;
      if (group.isAlone) return { groups: groups.length > 0 ? groups : [group], isFull: true };
      count += group.count;
      size += group.size;
      if (groups.length > 0 && (size > maxBytes || count > maxRequests)) break;
      groups.push(group);
    }
    return { groups, isFull: count >= maxRequests || size >= maxBytes };
  }

  /** Removes a batch from `peek`, none of which has been settled since. */
  take(groups: readonly RequestGroup[], digest: Hex): void {
    let index = 0;
    for (const group of groups) {
      group.sentIn(digest, index);
      index += group.count;
    }
    this.dropSettled();
  }

  /** Puts requests whose command can no longer commit ahead of all others. */
  putBack(groups: RequestGroup[]): void {
    for (const group of groups) this.bytes += memoryOf(group);
    this.waiting = groups.concat(this.waiting.slice(this.head));
    this.head = 0;
  }

  /** Groups the waiting requests anew where they no longer fit `options`, and fails those that have a reason to. */
  regroup(reasonOf: (request: Uint8Array) => Reason | undefined): void {
    const { maxRequests, maxBytes, isAlone } = this.options;
    const fits = (group: RequestGroup): boolean =>
      (group.count === 1 || (group.count <= maxRequests && COMMAND_HEADER_BYTES + group.size <= maxBytes)) &&
      RequestGroup.requestsOf([group]).every(
        (request) => !reasonOf(request) && (group.isAlone || !isAlone(request)),
      );
    const groups = this.waiting
      .slice(this.head)
      .filter(({ settled, digest }) => !settled && digest === undefined);
    [this.waiting, this.head, this.bytes] = [[], 0, 0];
    for (const group of groups) {
      this.open = undefined;
      if (fits(group)) {
        this.waiting.push(group);
        this.bytes += memoryOf(group);
        continue;
      }
      this.settle(group);
      group.moveOut((request, whenSent) => {
        const reason = reasonOf(request);
        return reason ? failure(reason) : this.add(request, group.signal, whenSent, group.deadlineMs);
      });
    }
    this.open = undefined;
  }

  /** Fails the waiting requests that are due by a time. All have the same timeout, so those are the oldest. */
  expire(nowMs: number, fail: (group: RequestGroup) => void): void {
    for (let at = this.head; at < this.waiting.length; at++) {
      const group = this.waiting[at] as RequestGroup;
      if (group.deadlineMs > nowMs) break;
      fail(group);
    }
    this.dropSettled();
  }

  succeed(group: RequestGroup, proven: Proven): void {
    if (this.settle(group)) group.resolve(proven);
  }

  fail(group: RequestGroup, code: SubmitErrorCode, message: string, details?: SubmitErrorDetails): void {
    if (this.settle(group))
      group.reject(new SubmitError(code, message, { ...details, digest: group.digest }));
  }

  /** For a group that can no longer commit. */
  failEach(group: RequestGroup, reasonOf: (request: Uint8Array) => Reason): void {
    if (this.settle(group)) group.moveOut((request) => failure(reasonOf(request)));
  }

  private openGroup(
    signal: AbortSignal | undefined,
    firstSize: number,
    isAlone: boolean,
    deadlineMs = performance.now() + this.options.timeoutMs,
  ): RequestGroup {
    // Most groups are like the one before, so this seldom has to grow.
    const expectedSize = Math.min(
      firstSize * (this.lastGroup?.count ?? 1),
      Math.max(firstSize, this.options.maxBytes),
    );
    const group = new RequestGroup(deadlineMs, signal, expectedSize, isAlone);
    this.waiting.push(group);
    this.lastGroup = group;
    if (!signal) return group;
    // Adding the same listener again does nothing.
    signal.addEventListener('abort', this.aborted);
    this.bySignal.set(signal, (this.bySignal.get(signal) ?? new Set()).add(group));
    return group;
  }

  private settle(group: RequestGroup): boolean {
    if (group.settled) return false;
    group.settled = true;
    const { signal } = group;
    const watched = signal && this.bySignal.get(signal);
    if (signal && watched?.delete(group) && watched.size === 0) {
      this.bySignal.delete(signal);
      signal.removeEventListener('abort', this.aborted);
    }
    return true;
  }

  private readonly aborted = (event: Event): void => {
    const signal = event.target as AbortSignal;
    for (const group of this.bySignal.get(signal) ?? []) {
      this.fail(group, 'aborted', 'the request was aborted', { cause: signal.reason });
    }
  };

  /** Steps over the requests at the head that were sent or have failed. */
  private dropSettled(): void {
    for (let next = this.waiting[this.head]; next; next = this.waiting[++this.head]) {
      if (!next.settled && next.digest === undefined) break;
      this.bytes -= memoryOf(next);
    }
    if (this.head === 0 || this.head * 2 < this.waiting.length) return;
    this.waiting = this.waiting.slice(this.head);
    this.head = 0;
  }
}
