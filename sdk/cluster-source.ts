// Finds the cluster file that `connect` was given, or told where to get.

import * as z from 'zod/mini';
import { ConnectError } from './errors.js';
import { fetchDocument } from './fetch-document.js';
import { quoteReplica } from './link.js';
import { MAX_DELAY_MS } from './options.js';
import { type Cluster, parseCluster } from './protocol/cluster.js';
import { exceedsItems, hexField, parseDocument, parseMessage } from './protocol/documents.js';
import { FormatError } from './protocol/errors.js';
import { routeUrl } from './protocol/route-url.js';
import type { ConnectOptions } from './types.js';

const MAX_CLUSTER_FILE_BYTES = 8 * 2 ** 20;
/** As many keys as fit in those bytes. */
const MAX_CLUSTER_FILE_ITEMS = MAX_CLUSTER_FILE_BYTES / 64;

let lastParsed: { text: string; cluster: Cluster } | undefined;

/** Checking the members' keys takes milliseconds, and callers pass the same file again and again. */
export function readCluster(content: unknown): Cluster {
  if (content instanceof Uint8Array) return parseCluster(content);
  const text = typeof content === 'string' ? content : (JSON.stringify(content) ?? '');
  if (lastParsed?.text !== text) lastParsed = { text, cluster: parseCluster(content) };
  return structuredClone(lastParsed.cluster);
}

export const connectAborted = (signal: AbortSignal): ConnectError =>
  new ConnectError('aborted', 'connecting was aborted', { cause: signal.reason });

async function fetchCluster(
  base: string,
  timeoutMs: number,
  signal: AbortSignal | undefined,
): Promise<Cluster> {
  if (!/^https?:/i.test(base) || !URL.canParse(base))
    throw new FormatError(`cluster: ${base} is not an http or https URL`);
  const url = routeUrl(base.replace(/\/v1\/cluster$/, ''), '/v1/cluster');
  const limit = new AbortController();
  const stop = (): void => limit.abort(new Error(`no answer within ${timeoutMs} ms`));
  const timer = setTimeout(stop, Math.min(timeoutMs, MAX_DELAY_MS));
  signal?.addEventListener('abort', stop);
  const file = await fetchDocument(url, limit.signal, MAX_CLUSTER_FILE_BYTES, 'a cluster file')
    .catch((cause: Error & { code?: string }) => {
      if (signal?.aborted) throw connectAborted(signal);
      const reason = quoteReplica((limit.signal.reason ?? cause).message || String(cause.code));
      throw new ConnectError('unreachable', `cannot get ${url}: ${reason}`, {
        remedy: 'Check the URL, and that the replica is running.',
        cause,
      });
    })
    .finally(() => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', stop);
      limit.abort();
    });
  if (exceedsItems(file, MAX_CLUSTER_FILE_ITEMS))
    throw new FormatError(`${url}: too many items for a cluster file`);
  return parseCluster(parseMessage(z.looseObject({}), file, url.href), url.href);
}

export async function findCluster(
  { cluster: source, clusterId, signal }: ConnectOptions,
  timeoutMs: number,
): Promise<Cluster> {
  const pinned =
    clusterId === undefined ? undefined : parseDocument(hexField(32), JSON.stringify(clusterId), 'clusterId');
  const isUrl = source instanceof URL || (typeof source === 'string' && /^[a-z]+:\/\//i.test(source));
  if (!isUrl && (!source || (typeof source === 'string' && !source.includes('{')))) {
    throw new FormatError("cluster: expected the cluster file's content or a replica's http or https URL", {
      remedy: 'If you have a path, read the file and pass what it holds.',
    });
  }
  const cluster = isUrl ? await fetchCluster(String(source), timeoutMs, signal) : readCluster(source);
  if (pinned === undefined || pinned === cluster.id) return cluster;
  throw new ConnectError('wrong-cluster', `expected cluster ${pinned}, found ${cluster.id}`);
}
