// JSON that people edit: how it is decoded, and how its mistakes are named.
import * as z from 'zod/mini';
import { toDotPath } from 'zod/v4/core';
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

type Wording = string | ((input: unknown) => string);

/** zod's own numbers and enums would add a kilobyte to the browser bundle. `jsonSchema` is what OpenAPI shows. */
function field<T>(fits: (value: T) => boolean, error: Wording, jsonSchema: object): z.ZodMiniCustom<T, T> {
  const schema = z.custom<T>((value) => fits(value as T), {
    error: ({ input }) => (typeof error === 'string' ? error : error(input)),
  });
  schema._zod.toJSONSchema = () => ({ ...jsonSchema });
  return schema;
}

export const integerField = (
  minimum: number,
  maximum = Number.MAX_SAFE_INTEGER,
): z.ZodMiniCustom<number, number> =>
  field(
    (value) => Number.isInteger(value) && value >= minimum && value <= maximum,
    `expected a whole number from ${minimum}${maximum < Number.MAX_SAFE_INTEGER ? ` to ${maximum}` : ''}`,
    { type: 'integer', minimum, maximum },
  );

export const choiceField = <const T extends string | number>(
  choices: readonly T[],
  error: Wording = `expected ${choices.map((choice) => JSON.stringify(choice)).join(' or ')}`,
): z.ZodMiniCustom<T, T> =>
  field((value) => choices.includes(value), error, {
    type: typeof choices[0],
    ...(choices.length > 1 ? { enum: choices } : { const: choices[0] }),
  });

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

/** Whether more text could still make this valid JSON. The parser says so only in words. */
function couldBeginJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch (error) {
    const position = /at position (\d+)( \(line.*)?$/.exec(String(error))?.[1];
    return position ? Number(position) >= text.length : /end of (JSON input|data.*)$/.test(String(error));
  }
}

function parseJson(text: string, source: string, namesLine: boolean): unknown {
  try {
    return JSON.parse(text);
  } catch {
    if (!text.trim()) throw new FormatError(`${source}: is empty`);
    if (!namesLine) throw new FormatError(`${source}: not valid JSON`);
    // The parser's message may quote a secret and often names no place, so the place is searched for.
    let [good, bad] = [0, text.length];
    while (bad - good > 1) {
      const middle = (good + bad) >>> 1;
      if (couldBeginJson(text.slice(0, middle))) good = middle;
      else bad = middle;
    }
    throw new FormatError(`${source}: not valid JSON at line ${text.slice(0, good).split('\n').length}`);
  }
}

/** Checks a file's bytes, its text or its parsed value. An error names the source and the field. */
export function parseDocument<T>(schema: z.core.$ZodType<T>, content: unknown, source: string): T {
  const isFile = typeof content === 'string' || content instanceof Uint8Array;
  return check(schema, isFile ? parseJson(decodeText(content, source), source, true) : content, source);
}

/** For bytes from the network. Finding the line of a mistake takes some twenty parses, so none is named. */
export function parseMessage<T>(schema: z.core.$ZodType<T>, content: Uint8Array, source: string): T {
  return check(schema, parseJson(decodeText(content, source), source, false), source);
}

/** Tells without parsing whether JSON has too many values. It also counts commas and brackets in strings. */
export function exceedsItems(json: Uint8Array, maxItems: number): boolean {
  let items = 0;
  for (const mark of [',', '[', '{']) {
    const byte = mark.charCodeAt(0);
    for (let at = json.indexOf(byte); at >= 0; at = json.indexOf(byte, at + 1)) {
      if (++items > maxItems) return true;
    }
  }
  return false;
}

function check<T>(schema: z.core.$ZodType<T>, value: unknown, source: string): T {
  // Any option makes a parse much dearer, so the wording comes in only for what has failed.
  const plain = z.safeParse(schema, value);
  const parsed = plain.success ? plain : z.safeParse(schema, value, { error: describe });
  if (parsed.success) return parsed.data;
  const faults = parsed.error.issues
    .slice(0, 3)
    .map(({ path, message }) => (path.length > 0 ? `${toDotPath(path)}: ${message}` : message));
  throw new FormatError(`${source}: ${faults.join('; ')}`);
}
