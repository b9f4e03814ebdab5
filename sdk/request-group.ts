// Requests that were submitted one after another in one tick, with one signal, for one command. They share
// their fate, so they share all bookkeeping: a request itself costs only its bytes and its promise.
import type { SubmitError } from './errors.js';
import type { Hex } from './protocol/bytes.js';
import { Reader, Writer } from './protocol/codec.js';
import {
  COMMAND_HEADER_BYTES,
  type Command,
  decodeCommand,
  SIGNATURE_BYTES,
  type Slot,
} from './protocol/command.js';
import type { Receipt } from './protocol/receipt.js';
import type { Result } from './protocol/results.js';
import type { Sealed, Submitted } from './types.js';

/** A command's proof and results, and the index in it of the next request to be answered. */
export interface Proven {
  receipt: Receipt;
  results: Result[];
  sealed: Sealed | undefined;
  index: number;
}

/** Where a request is in a command that has been sent. */
export interface Place {
  digest: Hex;
  index: number;
}

/** The answers to a group whose requests have gone into other groups. */
interface Moved {
  answers: Promise<Submitted>[];
  index: number;
}

export type WhenSent = (place: Place) => void;

/** A promise calls its handlers in the order of their registration, which is that of the requests. */
function answerNext(proven: Proven | Moved): Submitted | Promise<Submitted> {
  if ('answers' in proven) return proven.answers[proven.index++] as Promise<Submitted>;
  const { receipt, sealed } = proven;
  const index = proven.index++;
  const { value, refused } = proven.results[index] as Result;
  const { position, digest } = receipt;
  return sealed
    ? { position, index, digest, result: value, refused, receipt, sealed }
    : { position, index, digest, result: value, refused, receipt };
}

export class RequestGroup {
  count = 0;
  /** What the requests take in a command. */
  size = 0;
  /** Of the command that carries it, while that command may commit. */
  digest: Hex | undefined;
  settled = false;
  resolve: (proven: Proven | Moved) => void = () => {};
  reject: (error: SubmitError) => void = () => {};
  private readonly fate = new Promise<Proven | Moved>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });
  private readonly writer: Writer;
  private watchers: [index: number, whenSent: WhenSent][] | undefined;

  constructor(
    readonly deadlineMs: number,
    readonly signal: AbortSignal | undefined,
    expectedSize: number,
    /** Its one request shares a command with no other. */
    readonly isAlone = false,
  ) {
    this.writer = new Writer(expectedSize);
  }

  /** Copies the bytes, because callers reuse their buffers while a request still waits. */
  add(request: Uint8Array, whenSent?: WhenSent): Promise<Submitted> {
    if (whenSent) {
      this.watchers ??= [];
      this.watchers.push([this.count, whenSent]);
    }
    this.count++;
    this.size += 4 + request.length;
    this.writer.bytes(request);
    return this.fate.then(answerNext);
  }

  /** Hands each request on, in order. Its caller gets the answer that `move` returns. */
  moveOut(move: (request: Uint8Array, whenSent: WhenSent | undefined) => Promise<Submitted>): void {
    const watchers = new Map(this.watchers);
    const answers = RequestGroup.requestsOf([this]).map((request, index) =>
      move(request, watchers.get(index)),
    );
    this.resolve({ answers, index: 0 });
  }

  sentIn(digest: Hex, firstIndex: number): void {
    this.digest = digest;
    for (const [index, whenSent] of this.watchers ?? []) whenSent({ digest, index: firstIndex + index });
  }

  /** Views of the groups' requests, in order. */
  static requestsOf(groups: readonly RequestGroup[]): Uint8Array[] {
    const requests: Uint8Array[] = [];
    for (const { writer } of groups) {
      const reader = new Reader(writer.finish());
      while (reader.remaining > 0) requests.push(reader.bytes());
    }
    return requests;
  }

  /** Like `buildCommand`, for requests that are laid out already. */
  static join(clusterId: Hex, { proposer, sequence }: Slot, groups: readonly RequestGroup[]): Command {
    const size = groups.reduce((sum, group) => sum + group.size, COMMAND_HEADER_BYTES);
    const count = groups.reduce((sum, group) => sum + group.count, 0);
    const body = new Writer(size).raw(new Uint8Array(SIGNATURE_BYTES)).hex(proposer).u64(sequence).u32(count);
    for (const { writer } of groups) body.raw(writer.finish());
    return decodeCommand(clusterId, body.finish());
  }
}
