// Plain JavaScript, because test/hosts/ runs outside Vitest.

/** Every item of a paged route, such as `readAll(`${api}/v1/logs/0`, 'logs')`. */
export async function readAll(route, field) {
  const url = new URL(route);
  const items = [];
  for (;;) {
    const page = await (await fetch(url, { signal: AbortSignal.timeout(10_000) })).json();
    if (page[field].length === 0) return items;
    items.push(...page[field]);
    url.searchParams.set('from', page.next);
  }
}

/** A replica's commitments, with requests and results as text. */
export const readHistory = (api) => readAll(`${api}/v1/commitments?limit=1000&encoding=utf8`, 'commitments');
