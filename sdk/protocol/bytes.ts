import { allocate, writeHex } from './native.js';

export { fromBase64, sha256, toBase64, toHex, utf8 } from './native.js';

/** Lower-case hex. Keys and digests are kept in this form because it compares and indexes as a string. */
export type Hex = string;

export const NO_BYTES: Uint8Array = new Uint8Array(0);
export const ZERO_HASH: Hex = '0'.repeat(64);

/** Expects hex that was already validated. */
export function fromHex(hex: Hex): Uint8Array {
  const bytes = allocate(hex.length / 2);
  writeHex(bytes, 0, hex);
  return bytes;
}

export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}
