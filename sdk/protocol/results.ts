// The results of one command. Only those that say something are written, so plain ordering costs no bytes.
import { type Hex, NO_BYTES, sha256, utf8 } from './bytes.js';
import { Reader, Writer } from './codec.js';
import { FormatError } from './errors.js';

export interface Result {
  /** The application declined the request, and `value` says why. */
  refused: boolean;
  value: Uint8Array;
}

export const EMPTY_RESULT: Result = Object.freeze({ refused: false, value: NO_BYTES });

/** A request that starts with these bytes is a query: the application answers it and changes nothing. */
export const ORDERED_QUERY_PREFIX: Uint8Array = utf8('\0phalanx/query/v1\0');

const isEmpty = (result: Result): boolean => !result.refused && result.value.length === 0;

/** For each result that is not empty: its index (u32), refused (flag), value (bytes). */
export function encodeResults(results: readonly Result[]): Uint8Array {
  const writer = new Writer();
  results.forEach((result, index) => {
    if (!isEmpty(result)) writer.u32(index).flag(result.refused).bytes(result.value);
  });
  return writer.finish();
}

export function decodeResults(encoded: Uint8Array, requestCount: number): Result[] {
  const results = new Array<Result>(requestCount).fill(EMPTY_RESULT);
  const reader = new Reader(encoded);
  for (let least = 0; reader.remaining > 0; ) {
    const index = reader.u32();
    const result = { refused: reader.flag(), value: reader.bytes() };
    if (index < least || index >= requestCount || isEmpty(result)) {
      throw new FormatError(`result ${index} is out of place`);
    }
    results[index] = result;
    least = index + 1;
  }
  return results;
}

const TAG = utf8('phalanx/results/v1');
const NO_RESULTS_HASH = sha256(TAG);

export const hashResults = (encoded: Uint8Array): Hex =>
  encoded.length === 0 ? NO_RESULTS_HASH : sha256(TAG, encoded);
