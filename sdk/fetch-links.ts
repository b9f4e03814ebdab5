// Brings a cluster file up to date over HTTP. Links prove themselves, so any address may serve them.
import * as z from 'zod/mini';
import { withDeadline } from './deadline.js';
import { fetchDocument } from './fetch-document.js';
import { exceedsItems, parseMessage } from './protocol/documents.js';
import type { Epochs } from './protocol/epochs/epochs.js';
import { linkSchema } from './protocol/epochs/link.js';
import { routeUrl } from './protocol/route-url.js';

const MAX_PAGE_BYTES = 16 * 2 ** 20;
const PAGE_LINKS = 100;
const MAX_PAGE_ITEMS = PAGE_LINKS * 1000;
const pageSchema = z.object({ links: z.array(linkSchema) });

export type LinkTaker = Pick<Epochs, 'newest' | 'extend'>;

/** Takes what one address has. It resolves however that address behaves. */
export async function fetchLinksFrom(
  api: string,
  epochs: LinkTaker,
  timeoutMs: number,
  signal?: AbortSignal,
): Promise<void> {
  if (signal?.aborted) return;
  await withDeadline(timeoutMs, signal, async (limit) => {
    for (let from = 0; from <= epochs.newest.epoch; ) {
      from = epochs.newest.epoch + 1;
      const url = routeUrl(api, '/v1/epochs');
      url.search = `from=${from}&limit=${PAGE_LINKS}`;
      const page = await fetchDocument(url, limit.signal, MAX_PAGE_BYTES, 'a page of links');
      if (exceedsItems(page, MAX_PAGE_ITEMS)) return;
      for (const link of parseMessage(pageSchema, page, url.href).links)
        if (link.epoch > epochs.newest.epoch) epochs.extend(link);
    }
  }).catch(() => {
    // It is down, lying, or of version 0.1.0. Another may do better.
  });
}

/** Asks the newest members known, and then those that their links name. `also` are further addresses. */
export async function fetchLinks(
  epochs: LinkTaker,
  timeoutMs: number,
  also: readonly string[] = [],
  signal?: AbortSignal,
): Promise<void> {
  const asked = new Set<string>();
  for (;;) {
    const known = new Set([...also, ...epochs.newest.replicas.map(({ api }) => api)]);
    const apis = [...known].filter((api) => !asked.has(api));
    if (apis.length === 0) return;
    for (const api of apis) asked.add(api);
    await Promise.all(apis.map((api) => fetchLinksFrom(api, epochs, timeoutMs, signal)));
  }
}
