// The built-in application "kv": text keys and values, with compare-and-swap. Requests and results are JSON.
import * as z from 'zod/mini';
import type { Application, QueryContext, ReadonlyState, State } from './application.js';

const MAX_LIST_ENTRIES = 1000;
/** A page ends once it has this much, so that it stays well below the limit on a result. */
const LIST_BYTES = 128 * 1024;
/** JSON may spell one byte with six, and a value must always fit in the result that reads it. */
const MAX_TEXT_BYTES = 128 * 1024;

// Half a surrogate pair has no UTF-8 form, and would not come back as it was put.
const text = z.string().check(z.refine((value) => !/\p{Surrogate}/u.test(value)));
const requestSchema = z.discriminatedUnion('op', [
  z.strictObject({ op: z.literal('get'), key: text }),
  z.strictObject({ op: z.literal('put'), key: text, value: text }),
  z.strictObject({ op: z.literal('delete'), key: text }),
  z.strictObject({ op: z.literal('cas'), key: text, expect: z.nullable(text), value: z.nullable(text) }),
  z.strictObject({
    op: z.literal('list'),
    prefix: z.optional(text),
    from: z.optional(text),
    limit: z.optional(z.int().check(z.gte(1), z.lte(MAX_LIST_ENTRIES))),
  }),
]);

type Request = z.infer<typeof requestSchema>;
type Refuse = QueryContext['refuse'];

// Refusals are part of the history, so their text is ours and never a library's.
const USAGE: Record<Request['op'], string> = {
  get: 'get takes a text key',
  put: 'put takes a text key and a text value',
  delete: 'delete takes a text key',
  cas: 'cas takes a text key, and expect and value, each text or null',
  list: `list may take a text prefix, a text from, and a limit from 1 to ${MAX_LIST_ENTRIES}`,
};

const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

function parseJson(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(decoder.decode(bytes).replace(/^\uFEFF/, ''));
  } catch {
    return undefined;
  }
}

function parse(bytes: Uint8Array, refuse: Refuse): Request {
  const json = parseJson(bytes);
  const parsed = requestSchema.safeParse(json);
  if (parsed.success) return parsed.data;
  const op = (json as { op?: unknown } | null | undefined)?.op;
  const usage = Object.entries(USAGE).find(([name]) => name === op)?.[1];
  const detail = usage ?? 'expected a JSON object whose op is get, put, delete, cas or list';
  return refuse(JSON.stringify({ error: 'malformed', detail }));
}

function read(state: ReadonlyState, key: string): string | null {
  const value = state.get(key);
  return value === undefined ? null : decoder.decode(value);
}

function write(state: State, key: string, value: string | null, refuse: Refuse): void {
  if (value === null) state.delete(key);
  else if (Buffer.byteLength(value) <= MAX_TEXT_BYTES) state.put(key, value);
  else refuse(JSON.stringify({ error: 'too-large', detail: `a value may have ${MAX_TEXT_BYTES} bytes` }));
}

function answer(request: Request & { op: 'get' | 'list' }, state: ReadonlyState): string {
  if (request.op === 'get') return JSON.stringify({ value: read(state, request.key) });
  const entries: { key: string; value: string }[] = [];
  let bytes = 0;
  for (const found of state.scan({ prefix: request.prefix, from: request.from })) {
    const key = decoder.decode(found.key);
    if (entries.length === (request.limit ?? 100) || bytes >= LIST_BYTES) {
      return JSON.stringify({ entries, next: key });
    }
    const entry = { key, value: decoder.decode(found.value) };
    bytes += Buffer.byteLength(JSON.stringify(entry));
    entries.push(entry);
  }
  return JSON.stringify({ entries, next: null });
}

export const keyValueStore: Application = {
  name: 'kv',

  execute(bytes, { state, refuse }) {
    const request = parse(bytes, refuse);
    if (request.op === 'get' || request.op === 'list') return answer(request, state);
    if (request.op === 'cas') {
      const value = read(state, request.key);
      if (value !== request.expect) refuse(JSON.stringify({ error: 'mismatch', value }));
    }
    write(state, request.key, request.op === 'delete' ? null : request.value, refuse);
    return '{"ok":true}';
  },

  query(bytes, { state, refuse }) {
    const request = parse(bytes, refuse);
    if (request.op === 'get' || request.op === 'list') return answer(request, state);
    return refuse(JSON.stringify({ error: 'read-only', detail: `${request.op} must be submitted` }));
  },
};
