// The Idempotency-Key header. Its standard form is a quoted string, and many clients send the key bare.

const QUOTED = /^"(?:[ !#-[\]-~]|\\["\\]){1,255}"$/;

export const IDEMPOTENCY_KEY = new RegExp(`^[ -~]{1,255}$|${QUOTED.source}`);

/** The headers that mean the same key, the quoted one first. A key is stored as it was sent. */
export function spellingsOf(header: string): [quoted: string, ...bare: string[]] {
  if (!QUOTED.test(header)) return [`"${header.replace(/["\\]/g, '\\$&')}"`, header];
  const bare = header.slice(1, -1).replace(/\\(.)/g, '$1');
  return QUOTED.test(bare) ? [header] : [header, bare];
}
