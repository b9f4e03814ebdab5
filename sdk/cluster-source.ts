// Finds the cluster file that `connect` was given, or told where to get.

import * as z from 'zod/mini';
import { withDeadline } from './deadline.js';
import { ConnectError } from './errors.js';
import { fetchDocument } from './fetch-document.js';
import { fetchLinks } from './fetch-links.js';
import { quoteReplica } from './link.js';
import { faultOfPins, readPins } from './pins.js';
import { type Cluster, parseCluster } from './protocol/cluster.js';
import { exceedsItems, parseMessage } from './protocol/documents.js';
import { Epochs } from './protocol/epochs/epochs.js';
import { FormatError } from './protocol/errors.js';
import { routeUrl } from './protocol/route-url.js';
import { otherAddresses, watching } from './scout.js';
import { verifyNow } from './signatures.js';
import type { ConnectOptions } from './types.js';

const MAX_CLUSTER_FILE_BYTES = 8 * 2 ** 20;
/** As many keys as fit in those bytes. */
const MAX_CLUSTER_FILE_ITEMS = MAX_CLUSTER_FILE_BYTES / 64;

/** For one address, so that a silent one leaves time for the members that another's links name. */
const MAX_SEARCH_MS = 15_000;

export const connectAborted = (signal: AbortSignal): ConnectError =>
  new ConnectError('aborted', 'connecting was aborted', { cause: signal.reason });

async function fetchCluster(
  base: string,
  timeoutMs: number,
  signal: AbortSignal | undefined,
): Promise<Cluster> {
  if (!/^https?:/i.test(base) || !URL.canParse(base))
    throw new FormatError(`cluster: ${base} is not an http or https URL`);
  const url = routeUrl(base, '/v1/cluster');
  const file = await withDeadline(timeoutMs, signal, (limit) =>
    fetchDocument(url, limit.signal, MAX_CLUSTER_FILE_BYTES, 'a cluster file').catch(
      (cause: Error & { code?: string }) => {
        if (signal?.aborted) throw connectAborted(signal);
        const reason = quoteReplica((limit.signal.reason ?? cause).message || String(cause.code));
        throw new ConnectError('unreachable', `cannot get ${url}: ${reason}`, {
          remedy: 'Check the URL, and that the replica is running.',
          cause,
        });
      },
    ),
  );
  if (exceedsItems(file, MAX_CLUSTER_FILE_ITEMS))
    throw new FormatError(`${url}: too many items for a cluster file`);
  return parseCluster(parseMessage(z.looseObject({}), file, url.href), url.href);
}

/** `origin` is the URL that the file came from, if it did. */
export async function findCluster(
  options: ConnectOptions,
  timeoutMs: number,
): Promise<{ epochs: Epochs; origin?: string; givenEpoch: number }> {
  const { cluster: source, signal } = options;
  const pins = readPins(options);
  const isUrl = source instanceof URL || (typeof source === 'string' && /^[a-z]+:\/\//i.test(source));
  if (!isUrl && (!source || (typeof source === 'string' && !source.includes('{')))) {
    throw new FormatError("cluster: expected the cluster file's content or a replica's http or https URL", {
      remedy: 'If you have a path, read the file and pass what it holds.',
    });
  }
  const origin = isUrl ? String(source).replace(/\/v1\/cluster$/, '') : undefined;
  const epochs = origin
    ? new Epochs(await fetchCluster(origin, timeoutMs, signal), verifyNow)
    : Epochs.parse(source, verifyNow);
  const givenEpoch = epochs.newest.epoch;
  if (faultOfPins(epochs, pins)?.code === 'wrong-epoch') {
    // No socket is opened yet, so that members from before the pin are never trusted.
    await withDeadline(timeoutMs, signal, (search) => {
      const taker = watching(epochs, () => faultOfPins(epochs, pins) ?? search.abort());
      return fetchLinks(
        taker,
        Math.min(timeoutMs / 2, MAX_SEARCH_MS),
        otherAddresses(epochs, origin),
        search.signal,
      );
    });
    if (signal?.aborted) throw connectAborted(signal);
  }
  const fault = faultOfPins(epochs, pins);
  if (fault) throw fault;
  return { epochs, origin, givenEpoch };
}
