// The portable twin of native.ts.
import { sha256 as nobleSha256 } from '@noble/hashes/sha2.js';
import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';

export const allocate = (length: number): Uint8Array => new Uint8Array(length);

export function sha256(...parts: Uint8Array[]): string {
  const state = nobleSha256.create();
  for (const part of parts) state.update(part);
  return bytesToHex(state.digest());
}

export const toHex = (bytes: Uint8Array, start = 0, end = bytes.length): string =>
  bytesToHex(bytes.subarray(start, end));

export function writeHex(target: Uint8Array, offset: number, hex: string): void {
  target.set(hexToBytes(hex), offset);
}

export const toBase64 = (bytes: Uint8Array): string =>
  btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(''));

/** Callers have checked its form. */
export function fromBase64(text: string): Uint8Array {
  const binary = atob(text);
  return new Uint8Array(binary.length).map((_, i) => binary.charCodeAt(i));
}

export const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text);
