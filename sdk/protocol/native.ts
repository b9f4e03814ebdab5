// Node's fast primitives. The "browser" field of package.json swaps this file for native.browser.ts.
import { Buffer } from 'node:buffer';
import { createHash, hash } from 'node:crypto';

const SMALL_BYTES = 2048;

const view = (bytes: Uint8Array): Buffer =>
  bytes instanceof Buffer ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);

/** The bytes are not zeroed: write all that you use. */
export const allocate = (length: number): Uint8Array => Buffer.allocUnsafe(length);

/** SHA-256 of the parts joined, as hex. */
export function sha256(...parts: Uint8Array[]): string {
  if (parts.length === 1 && parts[0]) return hash('sha256', parts[0], 'hex');
  // Copying a little is cheaper than a hash object, which the collector must also finalise.
  if (parts.reduce((bytes, { length }) => bytes + length, 0) <= SMALL_BYTES)
    return hash('sha256', Buffer.concat(parts), 'hex');
  const state = createHash('sha256');
  for (const part of parts) state.update(part);
  return state.digest('hex');
}

export const toHex = (bytes: Uint8Array, start = 0, end = bytes.length): string =>
  view(bytes).toString('hex', start, end);

/** Expects hex that was already validated. */
export function writeHex(target: Uint8Array, offset: number, hex: string): void {
  view(target).write(hex, offset, 'hex');
}

export const toBase64 = (bytes: Uint8Array): string => view(bytes).toString('base64');

/** Expects base64 that was already validated. */
export const fromBase64 = (text: string): Uint8Array => Buffer.from(text, 'base64');

export const utf8 = (text: string): Uint8Array => Buffer.from(text, 'utf8');
