// One replica's API as a source of history.

import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod/mini';
import { fromBase64, fromHex, type Hex } from '../../sdk/protocol/bytes.js';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { PATHS } from '../../sdk/protocol/commitment.js';
import { exceedsItems, hexField, integerField, parseMessage } from '../../sdk/protocol/documents.js';
import { type Link, linkSchema } from '../../sdk/protocol/epochs/link.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { type Receipt, receiptSchema } from '../../sdk/protocol/receipt.js';
import { encodeResults, hashResults } from '../../sdk/protocol/results.js';
import { routeUrl } from '../../sdk/protocol/route-url.js';
import { encodeRecord } from '../../sdk/protocol/sealing/record.js';
import { SEED_BYTES } from '../../sdk/protocol/sealing/seal.js';
import type { Decision } from '../consensus/engine.js';
import type { Conflict } from '../context/context.js';
import type { StoredLog } from '../mempool/messages.js';
import { MAX_CONFLICTS_A_REPLICA } from '../storage/conflicts.js';
import { ifReadable } from '../storage/integrity.js';
import {
  type Claim,
  type ListedSnapshot,
  Pruned,
  type ServedCommitment,
  type Source,
  Unavailable,
} from './sources.js';

interface AnswerLimits {
  bytes: number;
  /** JSON values, each of which takes far more memory than its text. */
  items: number;
}

/** Above a page that ends with the largest command and results that any cluster allows. */
const PAGE: AnswerLimits = { bytes: 32 * 2 ** 20, items: 2 ** 20 };
const CONFLICTS: AnswerLimits = { bytes: 4 * 2 ** 20, items: 2 ** 15 };
const LINKS: AnswerLimits = { bytes: 16 * 2 ** 20, items: 2 ** 17 };
const SMALL: AnswerLimits = { bytes: 256 * 1024, items: 2 ** 12 };
const MAX_PAGE_COMMITMENTS = 1000;
/** A page's certificates are checked in one go, and with BLS each takes a millisecond. */
const PAGE_ITEMS = 256;
const PAGE_LINKS = 100;
/** A replica holds about three. */
const MAX_SNAPSHOTS = 8;
const BUSY_TRIES = 3;
const BUSY_WAIT_MS = 1000;

// Base64 is not validated: whatever it decodes to is then hashed or verified.
const bytes = z.pipe(z.string(), z.transform(fromBase64));
const signed = z.object({ statement: bytes, signature: bytes });

/** The length comes first, because zod makes an issue for each fault of each item. */
function list<Item extends z.core.$ZodType>(maxItems: number, item: Item): z.core.$ZodType<z.output<Item>[]> {
  const isShort = (value: unknown): boolean => Array.isArray(value) && value.length <= maxItems;
  return z.pipe(z.custom<z.input<Item>[]>(isShort, `expected a list of at most ${maxItems}`), z.array(item));
}

/** For lists that may be long: one issue at most. */
const listOf = <T>(what: string, isItem: (item: unknown) => boolean): z.core.$ZodType<T[]> =>
  z.custom<T[]>((value) => Array.isArray(value) && value.every(isItem), `expected a list of ${what}`);
const strings = listOf<string>('strings', (item) => typeof item === 'string');
const indexes = listOf<number>('indexes', (item) => Number.isSafeInteger(item) && (item as number) >= 0);

const statusSchema = z.object({
  cluster: hexField(32),
  receiptPosition: integerField(0),
  epoch: z.optional(integerField(0)),
});
const linksSchema = z.object({ links: list(PAGE_LINKS, linkSchema) });
const decisionsSchema = z.object({
  decisions: list(PAGE_ITEMS, z.object({ height: integerField(1), payload: bytes, proof: bytes })),
});
const logsSchema = z.object({ logs: list(PAGE_ITEMS, z.object({ bytes, certificate: bytes })) });
const sealedSchema = z.discriminatedUnion('verdict', [
  z.object({
    verdict: z.literal('open'),
    seed: z.pipe(
      hexField(SEED_BYTES),
      z.transform((hex: string) => fromHex(hex)),
    ),
    envelope: strings,
  }),
  z.object({ verdict: z.enum(['void', 'stale']), envelope: strings }),
]);
const commitmentsSchema = z.object({
  commitments: list(
    MAX_PAGE_COMMITMENTS,
    z.object({
      position: integerField(1),
      digest: hexField(32),
      proposer: hexField(32),
      sequence: integerField(1),
      requests: strings,
      results: strings,
      refused: indexes,
      sealed: z.optional(sealedSchema),
      path: z.enum(PATHS),
      timestamp: integerField(0),
      chain: hexField(32),
    }),
  ),
});
const conflictsSchema = z.object({
  conflicts: list(
    MAX_REPLICAS * MAX_CONFLICTS_A_REPLICA,
    z.object({
      kind: z.enum(['log', 'vote', 'checkpoint']),
      replica: integerField(0),
      first: signed,
      second: signed,
    }),
  ),
});

const snapshotsSchema = z.object({
  snapshots: list(
    MAX_SNAPSHOTS,
    z.object({
      epoch: integerField(0),
      height: integerField(0),
      position: integerField(0),
      manifest: hexField(32),
      size: integerField(0),
      signatures: list(
        MAX_REPLICAS,
        z.object({
          replica: integerField(0),
          signature: z.pipe(
            hexField(64),
            z.transform((hex: string) => fromHex(hex)),
          ),
        }),
      ),
    }),
  ),
});
const pieceSchema = z.object({ bytes });
const prunedSchema = z.object({ oldest: integerField(1) });

function prunedIn(body: Uint8Array, path: string): Pruned {
  const said = exceedsItems(body, SMALL.items)
    ? undefined
    : ifReadable(() => parseMessage(prunedSchema, body, path));
  return new Pruned(
    said ? `says that its history begins at position ${said.oldest}` : `answered ${path} with status 410`,
  );
}

/** Epoch 0 is asked for as the first release knows it. */
const epochQuery = (epoch: number, joint: '?' | '&'): string => (epoch > 0 ? `${joint}epoch=${epoch}` : '');

/** What a 404 stands for, since a replica may not know of a later epoch yet. */
const ifLater = <T>(epoch: number, nothing: T): T | undefined => (epoch > 0 ? nothing : undefined);

export class HttpSource implements Source {
  /** `timeoutMs` covers one whole answer. */
  constructor(
    private readonly api: string,
    private readonly clusterId: Hex,
    private readonly timeoutMs: number,
  ) {}

  async claim(): Promise<Claim> {
    const { cluster, receiptPosition, epoch = 0 } = await this.get('/v1/status', statusSchema, SMALL);
    if (cluster !== this.clusterId) throw new Unavailable(`belongs to another cluster, ${cluster}`);
    return { receiptPosition, epoch };
  }

  /** A replica of the first release has no such route, and no links. */
  async links(from: number): Promise<Link[]> {
    return (await this.get(`/v1/epochs?from=${from}&limit=${PAGE_LINKS}`, linksSchema, LINKS, { links: [] }))
      .links;
  }

  async decisions(epoch: number, from: number): Promise<Decision[]> {
    const path = `/v1/decisions?from=${from}&limit=${PAGE_ITEMS}${epochQuery(epoch, '&')}`;
    return (await this.get(path, decisionsSchema, PAGE, ifLater(epoch, { decisions: [] }))).decisions;
  }

  async logs(epoch: number, author: number, from: number): Promise<StoredLog[]> {
    const path = `/v1/logs/${author}?from=${from}&limit=${PAGE_ITEMS}${epochQuery(epoch, '&')}`;
    return (await this.get(path, logsSchema, PAGE, ifLater(epoch, { logs: [] }))).logs;
  }

  async commitments(from: number, limit: number): Promise<ServedCommitment[]> {
    const { commitments } = await this.get(`/v1/commitments?from=${from}&limit=${limit}`, commitmentsSchema);
    return commitments.map(({ requests, results, refused, sealed, ...commitment }) => {
      const isRefused = new Set(refused);
      const decoded = results.map((value, i) => ({ refused: isRefused.has(i), value: fromBase64(value) }));
      const recorded = sealed ? encodeRecord(sealed, encodeResults(decoded)) : encodeResults(decoded);
      return {
        ...commitment,
        requests: (sealed?.envelope ?? requests).map(fromBase64),
        results: recorded,
        resultsHash: hashResults(recorded),
        shown: sealed && { requests: requests.map(fromBase64), resultCount: results.length },
      };
    });
  }

  receipt(position: number): Promise<Receipt> {
    return this.get(`/v1/commitments/${position}/receipt`, receiptSchema, SMALL);
  }

  async conflicts(epoch: number): Promise<Conflict[]> {
    const path = `/v1/conflicts${epochQuery(epoch, '?')}`;
    return (await this.get(path, conflictsSchema, CONFLICTS, ifLater(epoch, { conflicts: [] }))).conflicts;
  }

  /** A replica of the first release has no such route, and no snapshots. */
  async snapshots(): Promise<ListedSnapshot[]> {
    return (await this.get('/v1/snapshots', snapshotsSchema, SMALL, { snapshots: [] })).snapshots;
  }

  manifest(manifest: Hex): Promise<Uint8Array> {
    return this.piece(manifest, '');
  }

  chunk(manifest: Hex, number: number): Promise<Uint8Array> {
    return this.piece(manifest, `/chunks/${number}`);
  }

  private async piece(manifest: Hex, rest: string): Promise<Uint8Array> {
    const limits = { ...SMALL, bytes: PAGE.bytes };
    const { bytes } = await this.get<{ bytes?: Uint8Array }>(
      `/v1/snapshots/${manifest}${rest}`,
      pieceSchema,
      limits,
      {},
    );
    if (!bytes) throw new Pruned(`does not hold the snapshot ${manifest}`);
    return bytes;
  }

  private async get<T>(
    path: string,
    schema: z.core.$ZodType<T>,
    limits: AnswerLimits = PAGE,
    notFound?: T,
  ): Promise<T> {
    for (let tries = 1; ; tries++) {
      const { status, body } = await this.download(path, limits.bytes);
      if (status === 200) {
        const source = `its answer to ${path}`;
        if (exceedsItems(body, limits.items))
          throw new FormatError(`${source}: has over ${limits.items} items`);
        return parseMessage(schema, body, source);
      }
      if (status === 404 && notFound) return notFound;
      if (status === 410) throw prunedIn(body, path);
      if (status !== 429 || tries === BUSY_TRIES)
        throw new Unavailable(`answered ${path} with status ${status}`);
      await sleep(BUSY_WAIT_MS);
    }
  }

  private async download(path: string, maxBytes: number): Promise<{ status: number; body: Uint8Array }> {
    const limit = new AbortController();
    const timer = setTimeout(() => limit.abort(`it took over ${this.timeoutMs} ms`), this.timeoutMs);
    try {
      // A redirect would let a replica aim the auditor at any address.
      const response = await fetch(routeUrl(this.api, path), {
        signal: limit.signal,
        redirect: 'manual',
      });
      const chunks: Uint8Array[] = [];
      let size = 0;
      for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
        size += chunk.length;
        if (size > maxBytes) limit.abort(`it is over ${maxBytes} bytes`);
        limit.signal.throwIfAborted();
        chunks.push(chunk);
      }
      return { status: response.status, body: Buffer.concat(chunks) };
    } catch (error) {
      const { cause } = error as { cause?: NodeJS.ErrnoException };
      const reason = limit.signal.reason ?? cause?.code ?? cause?.message ?? String(error);
      throw new Unavailable(`gave no answer to ${path}: ${reason}`);
    } finally {
      clearTimeout(timer);
    }
  }
}
