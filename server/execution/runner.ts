// Runs an application's requests one by one, so that each is kept or undone alone.
import { equalBytes, utf8 } from '../../sdk/protocol/bytes.js';
import {
  EMPTY_RESULT,
  encodeResults,
  ORDERED_QUERY_PREFIX,
  type Result,
} from '../../sdk/protocol/results.js';
import type { Application, Data } from './application.js';
import type { CommandContext, CommandRunner } from './ports.js';
import { Refusal, StateAccess, type StateStore, toBytes } from './state.js';

// These limits and texts are part of results, so changing one changes the protocol.
export const MAX_RESULT_BYTES = 2 ** 20;
export const MAX_COMMAND_RESULTS_BYTES = 4 * 2 ** 20;
export const BASE_ROOM_BYTES = 32 * 1024;
const ROOM_PER_REQUEST_BYTE = 4;

const refusal = (reason: string): Result => ({ refused: true, value: utf8(reason) });

/** An exception's own message may differ between versions of Node, or hold a local path. */
const FAILED = refusal('the application failed');
const NO_QUERIES = refusal('the application answers no queries');
const NO_ROOM = refusal(
  "no room: a command's results may have 32 KiB and 4 bytes for each byte of its requests, up to 4 MiB. " +
    'Send fewer requests in a command, pad the request, or read with a query that is not ordered',
);
/** Short, because it is outside the room and thousands of empty requests may each get it. */
const NOT_RUN = refusal('no room');

/** A whole backlog's results may be in memory at once, so they are bounded by what bounds the backlog. */
function roomFor(requests: readonly Uint8Array[]): number {
  const bytes = requests.reduce((sum, { length }) => sum + length, 0);
  return Math.min(BASE_ROOM_BYTES + ROOM_PER_REQUEST_BYTE * bytes, MAX_COMMAND_RESULTS_BYTES);
}

/** Told of an application's own exceptions. A query that was not ordered has no position. */
export type ExceptionListener = (error: unknown, position: number | undefined) => void;

function refuse(reason: Data): never {
  throw new Refusal(toBytes(reason, 'a result', MAX_RESULT_BYTES));
}

const isOrderedQuery = (request: Uint8Array): boolean =>
  request[0] === ORDERED_QUERY_PREFIX[0] &&
  equalBytes(request.subarray(0, ORDERED_QUERY_PREFIX.length), ORDERED_QUERY_PREFIX);

export class ApplicationRunner implements CommandRunner {
  private failure: { error: unknown } | undefined;

  constructor(
    private readonly application: Application,
    private readonly store: StateStore,
    private readonly onException: ExceptionListener = () => {},
  ) {}

  run(requests: readonly Uint8Array[], { proposer, position, timestamp, epoch }: CommandContext): Uint8Array {
    let roomBytes = roomFor(requests);
    let isFull = false;
    const results = requests.map((request, index) => {
      if (isFull) return NOT_RUN;
      const result = isOrderedQuery(request)
        ? this.answer(request.subarray(ORDERED_QUERY_PREFIX.length), roomBytes, position)
        : this.attempt(roomBytes, position, ({ writer: state }) => {
            const context = { state, refuse, proposer, position, index, timestamp, epoch };
            return this.application.execute(new Uint8Array(request), context);
          });
      if (result === NO_ROOM) isFull = true;
      else roomBytes -= result.value.length;
      return result;
    });
    return encodeResults(results);
  }

  /** Answers from the state as it is. Call it between turns. */
  query(request: Uint8Array): Result {
    return this.answer(request, MAX_RESULT_BYTES, undefined);
  }

  private answer(request: Uint8Array, roomBytes: number, position: number | undefined): Result {
    const { application } = this;
    if (!application.query) return NO_QUERIES.value.length > roomBytes ? NO_ROOM : NO_QUERIES;
    return this.attempt(roomBytes, position, ({ reader: state }) =>
      application.query?.(new Uint8Array(request), { state, refuse }),
    );
  }

  private attempt(
    roomBytes: number,
    position: number | undefined,
    call: (access: StateAccess) => unknown,
  ): Result {
    // A query is outside the loop, so a storage error that it met stops the replica at the next command.
    if (this.failure) throw this.failure.error;
    const access = new StateAccess(this.store);
    let result = FAILED;
    let exception: unknown;
    try {
      result = resultOf(call(access));
    } catch (error) {
      if (Refusal.is(error)) result = { refused: true, value: error.reason };
      else exception = error;
    }
    const fits = result.value.length <= roomBytes;
    try {
      access.close(fits && !result.refused);
    } catch (error) {
      this.failure = { error };
      throw error;
    }
    if (result === FAILED) this.onException(exception, position);
    return fits ? result : NO_ROOM;
  }
}

function resultOf(returned: unknown): Result {
  if (returned === undefined) return EMPTY_RESULT;
  if (returned instanceof Promise) {
    // Its state is closed before it goes on, and the rejection that follows must not end the process.
    returned.catch(() => {});
    throw new TypeError('an application must return its result, not a promise');
  }
  return { refused: false, value: toBytes(returned as Data, 'a result', MAX_RESULT_BYTES) };
}
