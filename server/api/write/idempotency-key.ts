// The Idempotency-Key header. Its standard form is a quoted string, and many clients send the key bare.
import * as z from 'zod';
import { Problem } from '../http/problems.js';

const QUOTED = /^"(?:[ !#-[\]-~]|\\["\\]){1,255}"$/;

export const IDEMPOTENCY_KEY = new RegExp(`^[ -~]{1,255}$|${QUOTED.source}`);

const KEY_FORM = 'expected 1 to 255 printable ASCII characters';

export const idempotencyHeaders = z.object({
  'idempotency-key': z
    .string()
    .regex(IDEMPOTENCY_KEY, KEY_FORM)
    .optional()
    .describe("A repeat with the same key and body gets the first one's place. It may be quoted."),
});

export const keyReused = (): Problem =>
  new Problem('idempotency-key-reused', 'this Idempotency-Key was used with another body');

/** The headers that mean the same key, the quoted one first. A key is stored as it was sent. */
export function spellingsOf(header: string): [quoted: string, ...bare: string[]] {
  if (!QUOTED.test(header)) return [`"${header.replace(/["\\]/g, '\\$&')}"`, header];
  const bare = header.slice(1, -1).replace(/\\(.)/g, '$1');
  return QUOTED.test(bare) ? [header] : [header, bare];
}
