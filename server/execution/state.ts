// What one call of an application sees of the state.
import { NO_BYTES, utf8 } from '../../sdk/protocol/bytes.js';
import type { Data, Range, ReadonlyState, State, StateEntry } from './application.js';

// These limits decide results, so changing one changes the protocol.
export const MAX_KEY_BYTES = 1024;
export const MAX_VALUE_BYTES = 2 ** 20;

const ABOVE_ALL_KEYS = new Uint8Array(MAX_KEY_BYTES + 1).fill(0xff);
const ZERO = Uint8Array.of(0);

export interface StateStore {
  get(key: Uint8Array): Uint8Array | undefined;
  /** The first or last entry with `from` <= key < `to`. */
  edge(from: Uint8Array, to: Uint8Array, last: boolean): StateEntry | undefined;
  put(key: Uint8Array, value: Uint8Array): void;
  delete(key: Uint8Array): void;
  /** Starts writes that `settle` will keep or undo. */
  mark(): void;
  settle(keep: boolean): void;
}

/** Not an Error: refusals are routine, and a stack trace costs more than most requests. */
export class Refusal {
  readonly #reason: Uint8Array;

  constructor(reason: Uint8Array) {
    this.#reason = reason;
  }

  /** `instanceof` would run the traps of a thrown proxy, which may throw again. */
  static is(thrown: unknown): thrown is Refusal {
    return typeof thrown === 'object' && thrown !== null && #reason in thrown;
  }

  get reason(): Uint8Array {
    return this.#reason;
  }
}

/** A copy, since the application may use its buffer again. Past `maxBytes`, the request is refused. */
export function toBytes(data: Data, what: string, maxBytes: number): Uint8Array {
  if (typeof data !== 'string' && !(data instanceof Uint8Array)) {
    throw new TypeError(`${what} must be a string or a Uint8Array, and is of type ${typeof data}`);
  }
  const bytes = typeof data === 'string' ? utf8(data) : Buffer.from(data);
  if (bytes.length <= maxBytes) return bytes;
  throw new Refusal(utf8(`${what} has ${bytes.length} bytes, and the limit is ${maxBytes}`));
}

const toKey = (key: Data): Uint8Array => toBytes(key, 'a key', MAX_KEY_BYTES);

/** Applications get plain arrays, so that none comes to depend on Buffer's methods by accident. */
const plain = (bytes: Uint8Array): Uint8Array => new Uint8Array(bytes);

function boundsOf({ prefix, from, to }: Range): [from: Uint8Array, to: Uint8Array] {
  const start = prefix === undefined ? NO_BYTES : toKey(prefix);
  const end = prefix === undefined ? ABOVE_ALL_KEYS : Buffer.concat([start, ABOVE_ALL_KEYS]);
  const low = from === undefined ? start : toKey(from);
  const high = to === undefined ? end : toKey(to);
  return [Buffer.compare(low, start) > 0 ? low : start, Buffer.compare(high, end) < 0 ? high : end];
}

export class StateAccess {
  readonly reader: ReadonlyState = {
    get: (key) => {
      const bytes = toKey(key);
      const value = this.use((store) => store.get(bytes));
      return value && plain(value);
    },
    scan: (range = {}) => this.scan(...boundsOf(range), Boolean(range.reverse)),
  };
  readonly writer: State = {
    get: this.reader.get,
    scan: this.reader.scan,
    put: (key, value) => {
      const [keyBytes, valueBytes] = [toKey(key), toBytes(value, 'a value', MAX_VALUE_BYTES)];
      this.write((store) => store.put(keyBytes, valueBytes));
    },
    delete: (key) => {
      const bytes = toKey(key);
      this.write((store) => store.delete(bytes));
    },
  };
  private open = true;
  private marked = false;
  private failure: { error: unknown } | undefined;

  constructor(private readonly store: StateStore) {}

  /** Ends the call. Throws any storage error that it met, whatever the application made of it. */
  close(keep: boolean): void {
    this.open = false;
    if (this.failure) throw this.failure.error;
    if (this.marked) this.store.settle(keep);
  }

  /** One lookup a step: SQLite's own cursors would forbid writes until the scan ended. */
  private *scan(from: Uint8Array, to: Uint8Array, reverse: boolean): Generator<StateEntry> {
    for (let [low, high] = [from, to]; ; ) {
      const entry = this.use((store) => store.edge(low, high, reverse));
      if (!entry) return;
      if (reverse) high = entry.key;
      else low = Buffer.concat([entry.key, ZERO]);
      yield { key: plain(entry.key), value: plain(entry.value) };
    }
  }

  private write(change: (store: StateStore) => void): void {
    this.use((store) => {
      if (!this.marked) store.mark();
      this.marked = true;
      change(store);
    });
  }

  private use<T>(operation: (store: StateStore) => T): T {
    if (!this.open) throw new TypeError('the state was used after its request had ended');
    // SQLite may have dropped the transaction, and a later write would then be committed by itself.
    if (this.failure) throw this.failure.error;
    try {
      return operation(this.store);
    } catch (error) {
      // A RangeError is the application's recursion overflowing the stack, which happened to end here.
      if (!(error instanceof RangeError)) this.failure = { error };
      throw error;
    }
  }
}
