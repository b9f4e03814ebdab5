// Reads requests, one a line, from a stream of any length.
import { Buffer, isUtf8 } from 'node:buffer';
import { detectEncoding } from '../../../sdk/protocol/documents.js';
import { FormatError } from '../../../sdk/protocol/errors.js';
import { isBase64 } from '../../../sdk/verify.js';

export const LINE_ENCODINGS = ['utf8', 'base64', 'hex'] as const;
export type LineEncoding = (typeof LINE_ENCODINGS)[number];

export interface RequestLine {
  /** From 1, counting blank lines too. */
  line: number;
  bytes: Uint8Array;
}

export interface LineOptions {
  /** Names the stream in errors. */
  source: string;
  encoding: LineEncoding;
  /** Read anew for each line, since an epoch may change it. */
  readonly maxRequestBytes: number;
}

const NOT_TEXT = 'Save it as UTF-8. For binary requests, see --encoding and --whole.';
/** Room in a line for a byte-order mark, and for spaces around hex. */
const SLACK_BYTES = 1024;

/** UTF-8 passes as it is, so that a mistake in it can be given its line. */
async function* asUtf8(chunks: AsyncIterable<Uint8Array>, source: string): AsyncIterable<Buffer> {
  let start: Buffer | undefined = Buffer.alloc(0);
  let decoder: TextDecoder | undefined;
  const convert = (bytes: Uint8Array, stream: boolean): Buffer => {
    try {
      return Buffer.from(decoder ? Buffer.from(decoder.decode(bytes, { stream })) : bytes);
    } catch (cause) {
      throw new FormatError(`${source}: not UTF-8 or UTF-16 text`, { remedy: NOT_TEXT, cause });
    }
  };
  for await (const chunk of chunks) {
    if (!start) {
      yield convert(chunk, true);
      continue;
    }
    start = Buffer.concat([start, chunk]);
    if (start.length < 2) continue;
    const encoding = detectEncoding(start);
    if (encoding !== 'utf-8') decoder = new TextDecoder(encoding, { fatal: true });
    yield convert(start, true);
    start = undefined;
  }
  yield convert(start ?? Buffer.alloc(0), false);
}

/** The line is given with one character for each byte. Returns undefined for a blank one. */
function parseLine(raw: string, place: string, options: LineOptions): Uint8Array | undefined {
  const text = raw.replace(/^(?:\xef\xbb\xbf)+/, '');
  if (/^[ \t]*$/.test(text)) return undefined;
  const { encoding, maxRequestBytes } = options;
  const word = text.trim();
  if (encoding === 'hex' && (word.length % 2 === 1 || /[^0-9a-f]/i.test(word))) {
    throw new FormatError(`${place}: expected pairs of hex digits`);
  }
  if (encoding === 'base64' && !isBase64(word))
    throw new FormatError(`${place}: expected base64, with its padding`);
  const bytes = encoding === 'utf8' ? Buffer.from(text, 'latin1') : Buffer.from(word, encoding);
  if (encoding === 'utf8' && (!isUtf8(bytes) || bytes.includes(0))) {
    throw new FormatError(`${place}: not UTF-8 text`, { remedy: NOT_TEXT });
  }
  if (bytes.length <= maxRequestBytes) return bytes;
  throw new FormatError(
    `${place}: the request has ${bytes.length} bytes, and the limit is ${maxRequestBytes}`,
  );
}

/** Lines end with LF, CRLF or CR. Blank ones are left out. */
export async function* readRequestLines(
  chunks: AsyncIterable<Uint8Array>,
  options: LineOptions,
): AsyncIterable<RequestLine> {
  const { source } = options;
  let line = 1;
  let rest = '';
  let followsReturn = false;
  for await (const chunk of asUtf8(chunks, source)) {
    if (chunk.length === 0) continue;
    const text = chunk.toString('latin1', followsReturn && chunk[0] === 0x0a ? 1 : 0);
    followsReturn = chunk.at(-1) === 0x0d;
    const parts = text.split(/\r\n|\n|\r/);
    parts[0] = rest + parts[0];
    rest = parts.pop() ?? '';
    for (const raw of parts) {
      const bytes = parseLine(raw, `${source}: line ${line}`, options);
      if (bytes) yield { line, bytes };
      line++;
    }
    const { maxRequestBytes } = options;
    if (rest.length > 2 * maxRequestBytes + SLACK_BYTES) {
      throw new FormatError(
        `${source}: line ${line}: the request is over the limit of ${maxRequestBytes} bytes`,
      );
    }
  }
  const bytes = parseLine(rest, `${source}: line ${line}`, options);
  if (bytes) yield { line, bytes };
}
