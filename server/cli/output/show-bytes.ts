// Requests and results, for people and for scripts.
import { Buffer, isUtf8 } from 'node:buffer';
import { once } from 'node:events';
import { toBase64, toHex } from '../../../sdk/protocol/bytes.js';
import type { LineEncoding } from '../input/request-lines.js';
import { terminalSafe } from './terminal.js';

/** Always one line. As utf8 it escapes what is not printable text, so only base64 and hex can be read back in every case. */
export function showBytes(bytes: Uint8Array, encoding: LineEncoding = 'utf8'): string {
  if (encoding === 'hex') return toHex(bytes);
  if (encoding === 'base64') return toBase64(bytes);
  if (!isUtf8(bytes)) return `base64:${toBase64(bytes)}`;
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
  return text.split('\t').map(terminalSafe).join('\t');
}

/** Resolves when standard output can take more, so that a slow reader slows the command down. */
export async function drained(signal: AbortSignal): Promise<void> {
  if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain', { signal }).catch(() => {});
}
