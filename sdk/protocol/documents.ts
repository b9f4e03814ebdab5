// JSON that people edit: how it is decoded, and how its mistakes are named.
import * as z from 'zod/mini';
import { FormatError } from './errors.js';

export type TextEncoding = 'utf-8' | 'utf-16le' | 'utf-16be';

/** Goes by the byte-order mark, or else by the zero byte that UTF-16 gives a leading ASCII character. */
export function detectEncoding(start: Uint8Array): TextEncoding {
  const [first, second] = start;
  if (first === undefined || second === undefined) return 'utf-8';
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return 'utf-8';
}

/** A file's text without its byte-order mark. `source` names the file in errors. */
export function decodeText(content: Uint8Array | string, source: string): string {
  if (typeof content === 'string') return content.replace(/^\uFEFF+/, '');
  try {
    return decodeText(new TextDecoder(detectEncoding(content), { fatal: true }).decode(content), source);
  } catch (cause) {
    throw new FormatError(`${source}: not UTF-8 or UTF-16 text`, { remedy: 'Save it as UTF-8.', cause });
  }
}

/** Hex of so many bytes, in either case. Parses to lower case. */
export function hexField(bytes: number): z.ZodMiniString<string> {
  const error = `expected ${bytes * 2} hex digits`;
  return z
    .string({ error })
    .check(z.regex(new RegExp(`^[0-9a-fA-F]{${bytes * 2}}$`), error), z.toLowerCase());
}

export function integerField(min: number, max = Number.MAX_SAFE_INTEGER): z.ZodMiniNumberFormat {
  const error = `expected a whole number from ${min}${max < Number.MAX_SAFE_INTEGER ? ` to ${max}` : ''}`;
  return z.int({ error }).check(z.gte(min, error), z.lte(max, error));
}

// zod's own messages are a locale file that a browser bundle can do without.
function describe(issue: z.core.$ZodRawIssue): string | undefined {
  switch (issue.code) {
    case 'invalid_type':
      return `expected ${issue.expected}`;
    case 'invalid_value':
      return `expected ${issue.values.map((value) => JSON.stringify(value)).join(' or ')}`;
    case 'unrecognized_keys':
      return `unknown field ${issue.keys.map((key) => JSON.stringify(key)).join(', ')}`;
    default:
      return undefined;
  }
}

function parseJson(text: string, source: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    // The parser's message quotes the text, which may be a secret, so only the place is passed on.
    const offset = /position (\d+)/.exec(String(cause))?.[1];
    const line = offset && ` at line ${text.slice(0, Number(offset)).split('\n').length}`;
    throw new FormatError(`${source}: ${text.trim() ? `not valid JSON${line ?? ''}` : 'is empty'}`);
  }
}

/** Checks a file's bytes, its text or its parsed value. An error names the source and the field. */
export function parseDocument<T>(schema: z.core.$ZodType<T>, content: unknown, source: string): T {
  const isFile = typeof content === 'string' || content instanceof Uint8Array;
  const value = isFile ? parseJson(decodeText(content, source), source) : content;
  const parsed = z.safeParse(schema, value, { error: describe });
  if (parsed.success) return parsed.data;
  const faults = parsed.error.issues
    .slice(0, 3)
    .map(({ path, message }) => (path.length > 0 ? `${z.core.toDotPath(path)}: ${message}` : message));
  throw new FormatError(`${source}: ${faults.join('; ')}`);
}
