// Compressed request bodies. What is ordered is their content.
import { Buffer } from 'node:buffer';
import type { IncomingHttpHeaders } from 'node:http';
import { brotliDecompressSync, gunzipSync, inflateSync, type Zlib } from 'node:zlib';
import { Problem } from './problems.js';

const DECODERS = { gzip: gunzipSync, deflate: inflateSync, br: brotliDecompressSync };
export type Coding = keyof typeof DECODERS;

export const ACCEPTED_CODINGS = Object.keys(DECODERS).join(', ');

/** Content that does not compress grows a little, and gzip may add a file name. */
export const encodedLimit = (limit: number): number => limit + Math.ceil(limit / 256) + 1024;

/** Undefined for a plain body. Node undoes chunking, but leaves any other transfer coding in place. */
export function codingOf(headers: IncomingHttpHeaders): Coding | Problem | undefined {
  const { 'content-encoding': content = '', 'transfer-encoding': transfer = '' } = headers;
  if (!content && !transfer) return undefined;
  const names = `${content},${transfer.replace(/chunked\s*$/i, '')}`
    .split(',')
    .map((name) =>
      name
        .trim()
        .toLowerCase()
        .replace(/^x-gzip$/, 'gzip'),
    )
    .filter((name) => name !== '' && name !== 'identity');
  if (names.length === 0) return undefined;
  const name = names.join(', ');
  if (Object.hasOwn(DECODERS, name)) return name as Coding;
  return new Problem(
    'unsupported-encoding',
    `the body is encoded as ${name.slice(0, 100)}; send it plain, or with one of ${ACCEPTED_CODINGS}`,
  );
}

/**
 * Brotli fills its whole window, of up to 16 MiB, before it gives any output. Content that fits a smaller window
 * decodes the same with it, so the size in the stream's first four bits (RFC 7932, section 9.1) is lowered.
 */
export function narrowWindow(body: Buffer, limit: number): Buffer {
  const [first = 0] = body;
  const needed = Math.max(1, Math.ceil(Math.log2(limit + 16)) - 17);
  if ((first & 1) === 0 || ((first >> 1) & 7) <= needed) return body;
  return Buffer.concat([Buffer.of((first & 0xf1) | (needed << 1)), body.subarray(1)]);
}

/** Stops as soon as the content passes `limit`, however much more the body would give. */
export function decodeBody(body: Buffer, coding: Coding, limit: number): Buffer | Problem {
  try {
    const options = { maxOutputLength: limit, info: true };
    const input = coding === 'br' ? narrowWindow(body, limit) : body;
    // With `info`, zlib also returns its engine, which Node's types do not say.
    const { buffer, engine } = DECODERS[coding](input, options) as unknown as {
      buffer: Buffer;
      engine: Zlib;
    };
    if (engine.bytesWritten < body.length)
      return new Problem('malformed', `the body goes on after the end of its ${coding} data`);
    // Short content is a view of zlib's whole work buffer, and would keep it in memory.
    return buffer.length < buffer.buffer.byteLength ? Buffer.from(buffer) : buffer;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    return code === 'ERR_BUFFER_TOO_LARGE'
      ? new Problem('too-large', `once decoded, the body passes the limit of ${limit} bytes`)
      : new Problem('malformed', `the body is not valid ${coding}: ${message}`);
  }
}
