// Requests and results, for people and for scripts.
import { Buffer, isUtf8 } from 'node:buffer';
import { toBase64, toHex } from '../../../sdk/protocol/bytes.js';
import type { LineEncoding } from '../input/request-lines.js';
import { terminalSafe } from './terminal.js';

const BINARY = 'base64:';

const escapeText = (text: string): string => text.split('\t').map(terminalSafe).join('\t');

/** Whether text that is printed as it is would look like the way that other bytes are printed. */
const posesAsOther = (text: string): boolean =>
  text.startsWith(BINARY) ||
  (text.match(/\\u[0-9a-f]{4}/g) ?? []).some(
    (found) => escapeText(String.fromCharCode(Number.parseInt(found.slice(2), 16))) === found,
  );

/** Always one line, and never the same line for different bytes. */
export function showBytes(bytes: Uint8Array, encoding: LineEncoding = 'utf8'): string {
  if (encoding === 'hex') return toHex(bytes);
  if (encoding === 'base64') return toBase64(bytes);
  const text = isUtf8(bytes) && Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
  return text === false || posesAsOther(text) ? BINARY + toBase64(bytes) : escapeText(text);
}

/** At most `limit` bytes, cut between characters so that text is still shown as text. */
export function showStart(bytes: Uint8Array, limit: number): string {
  if (bytes.length <= limit) return showBytes(bytes);
  let end = limit;
  while (end > limit - 3 && ((bytes[end] ?? 0) & 0xc0) === 0x80) end--;
  return `${showBytes(bytes.subarray(0, end))}…`;
}
