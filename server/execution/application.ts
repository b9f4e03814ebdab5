// The public interface for applications, exported as phalanx-bft/app. It is only types, so a plain
// JavaScript file implements it without importing anything.

/** Text stands for its UTF-8 bytes. */
export type Data = Uint8Array | string;

/** Keys compare as unsigned bytes. Every bound that is given applies. */
export interface Range {
  prefix?: Data;
  /** The least key, itself included. */
  from?: Data;
  /** The key to stop before. */
  to?: Data;
  /** Goes from the greatest key down. */
  reverse?: boolean;
}

export interface StateEntry {
  key: Uint8Array;
  value: Uint8Array;
}

export interface ReadonlyState {
  get(key: Data): Uint8Array | undefined;
  /**
   * Entries in key order, read one at a time. Stop whenever you like, and write while you scan.
   *
   * @example
   * const [cheapest] = state.scan({ prefix: 'ask/' });
   */
  scan(range?: Range): Iterable<StateEntry>;
}

/** Kept in the replica's database, and committed together with the command's position. */
export interface State extends ReadonlyState {
  put(key: Data, value: Data): void;
  delete(key: Data): void;
}

export interface QueryContext {
  readonly state: ReadonlyState;
  /** Throws. The request's writes are undone, and its result is a refusal that carries the reason. */
  readonly refuse: (reason: Data) => never;
}

export interface RequestContext extends QueryContext {
  readonly state: State;
  /** The Ed25519 key that signed the command, in lower-case hex. */
  readonly proposer: string;
  /** The command's place in the order, from 1. */
  readonly position: number;
  /** The request's place in its command, from 0. */
  readonly index: number;
  /** Agreed time in microseconds since 1970. It never decreases. */
  readonly timestamp: number;
  /** The number of the position's epoch, from 0. */
  readonly epoch: number;
}

/**
 * A deterministic state machine, and the default export of an application file. What its functions do must
 * follow from their arguments alone: no clock, random numbers, I/O, or variables that outlive a call.
 *
 * @example
 * export default {
 *   name: 'first-come',
 *   execute(request, { state, proposer, refuse }) {
 *     if (state.get(request)) refuse('taken');
 *     state.put(request, proposer);
 *   },
 * } satisfies Application;
 */
export interface Application {
  /** Recorded in the cluster's terms, with the hash of the code, and checked at every start. */
  readonly name: string;
  // biome-ignore lint/suspicious/noConfusingVoidType: a function with no return statement must fit
  execute(request: Uint8Array, context: RequestContext): Data | void;
  /** Answers from the state, which it cannot change. */
  // biome-ignore lint/suspicious/noConfusingVoidType: as above
  query?(request: Uint8Array, context: QueryContext): Data | void;
}
