// The fields that routes share, and how a request is checked against its route's schemas.
import type {
  FastifyBaseLogger,
  FastifyInstance,
  FastifySchemaCompiler,
  RawReplyDefaultExpression,
  RawRequestDefaultExpression,
  RawServerDefault,
} from 'fastify';
import type { ZodTypeProvider } from 'fastify-type-provider-zod';
import * as z from 'zod';
import { NO_BYTES } from '../../../sdk/protocol/bytes.js';
import { hexField, parseDocument, parseMessage } from '../../../sdk/protocol/documents.js';
import { FormatError } from '../../../sdk/protocol/errors.js';

export type Routes = FastifyInstance<
  RawServerDefault,
  RawRequestDefaultExpression,
  RawReplyDefaultExpression,
  FastifyBaseLogger,
  ZodTypeProvider
>;

export const hash = hexField(32);

/** A number in a URL. Only digits count: Number() alone would also take "", "0x10" and "1e3". */
export function urlInteger(min: number, max = Number.MAX_SAFE_INTEGER): z.ZodType<number, unknown> {
  const error = `expected a whole number from ${min}${max < Number.MAX_SAFE_INTEGER ? ` to ${max}` : ''}`;
  const fromDigits = (text: unknown): unknown =>
    typeof text === 'string' && /^\d+$/.test(text) ? Number(text) : text;
  return z.preprocess(fromDigits, z.int({ error }).min(min, error).max(max, error));
}

const MAX_PAGE_ITEMS = 1000;
/** A page ends with the item that reaches this many stored bytes. */
export const MAX_PAGE_BYTES = 2 ** 20;

export const pageQuery = z.object({
  from: urlInteger(1).default(1),
  limit: urlInteger(1)
    .transform((limit) => Math.min(limit, MAX_PAGE_ITEMS))
    .default(100)
    .describe(`A page holds at most ${MAX_PAGE_ITEMS}, and fewer when they are large.`),
});

/** Marks a route whose body is any bytes. Its handler gets them from `bodyBytes`. */
export const rawBody = z.unknown().meta({ type: 'string', format: 'binary' });

export const bodyBytes = (body: unknown): Uint8Array => (body instanceof Uint8Array ? body : NO_BYTES);

const PARTS: Record<string, string> = { querystring: 'query', params: 'path' };

/** Bodies arrive as bytes whatever their content type, so JSON is parsed here too. */
export const compileValidator: FastifySchemaCompiler<z.core.$ZodType> = ({ schema, httpPart = 'body' }) => {
  if (schema === rawBody) return () => true;
  return (data) => {
    try {
      const source = PARTS[httpPart] ?? httpPart;
      const value =
        httpPart === 'body'
          ? parseMessage(schema, bodyBytes(data), source)
          : parseDocument(schema, data, source);
      // The parsed value lacks the headers that the schema does not name.
      return httpPart === 'headers' ? true : { value };
    } catch (error) {
      if (error instanceof FormatError) return { error };
      throw error;
    }
  };
};
