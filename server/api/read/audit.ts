// The evidence from which an outsider can derive the order again.
import * as z from 'zod';
import { toBase64 } from '../../../sdk/protocol/bytes.js';
import type { SignedStatement } from '../../context/context.js';
import { decodeLog } from '../../mempool/log.js';
import type { ReadContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { MAX_PAGE_BYTES, pageQuery, type Routes, urlInteger } from '../http/validation.js';

/** A log's JSON is about five times its stored size. */
const MAX_LOG_PAGE_BYTES = MAX_PAGE_BYTES / 4;

const base64 = z.string().meta({ contentEncoding: 'base64' });
const next = z.int().describe("The next page's `from`.");

const logSchema = z.object({
  author: z.int(),
  number: z.int(),
  previous: z.string().describe("The digest of the author's log before this one."),
  digest: z.string(),
  entries: z.array(
    z.object({
      proposer: z.string(),
      sequence: z.int(),
      digest: z.string(),
      timestamp: z.int().describe("The author's stamp, in microseconds since 1970."),
      size: z.int(),
      source: z
        .object({ author: z.int(), number: z.int() })
        .optional()
        .describe('The certified log that a relayed entry came from.'),
    }),
  ),
  bytes: base64.describe('The exact bytes that were certified. The fields above only restate them.'),
  certificate: base64,
});

const signedSchema = z.object({ statement: base64, signature: base64 });

const signedJson = ({ statement, signature }: SignedStatement): z.output<typeof signedSchema> => ({
  statement: toBase64(statement),
  signature: toBase64(signature),
});

export function registerAudit(app: Routes, { history, bodies }: ReadContext): void {
  const { store } = history;
  const replicas = history.cluster.replicas.length;

  app.get(
    '/v1/logs/:replica',
    {
      ...bodies.page,
      schema: {
        summary: "A page of one replica's certified logs",
        tags: ['audit'],
        params: z.object({ replica: urlInteger(0) }),
        querystring: pageQuery,
        response: {
          200: z
            .object({ logs: z.array(logSchema), next })
            .describe('By log number. Empty only past the end.'),
          ...problems(400, 404, 429),
        },
      },
    },
    ({ params: { replica }, query: { from, limit } }) => {
      if (replica >= replicas)
        throw new Problem('not-found', `the replicas are numbered 0 to ${replicas - 1}`);
      const logs = store.logs.page(replica, from, limit, MAX_LOG_PAGE_BYTES).map(({ bytes, certificate }) => {
        const log = decodeLog(bytes, replicas);
        return {
          ...log,
          entries: [...log.entries],
          bytes: toBase64(bytes),
          certificate: toBase64(certificate),
        };
      });
      return { logs, next: from + logs.length };
    },
  );

  app.get(
    '/v1/decisions',
    {
      ...bodies.page,
      schema: {
        summary: 'A page of what consensus decided',
        tags: ['audit'],
        querystring: pageQuery,
        response: {
          200: z
            .object({
              decisions: z.array(
                z.object({
                  height: z.int(),
                  payload: base64.describe('An order-batch, or empty.'),
                  proof: base64.describe("The consensus engine's evidence."),
                }),
              ),
              next,
            })
            .describe('By height. Empty only past the end.'),
          ...problems(400, 429),
        },
      },
    },
    ({ query: { from, limit } }) => {
      const decisions = store.consensus
        .decisions(from, limit, MAX_PAGE_BYTES)
        .map(({ height, payload, proof }) => ({
          height,
          payload: toBase64(payload),
          proof: toBase64(proof),
        }));
      return { decisions, next: from + decisions.length };
    },
  );

  app.get(
    '/v1/conflicts',
    {
      ...bodies.page,
      schema: {
        summary: 'Proof that a replica signed two conflicting messages',
        tags: ['audit'],
        response: {
          200: z
            .object({
              conflicts: z.array(
                z.object({
                  kind: z.enum(['log', 'vote', 'checkpoint']),
                  replica: z.int(),
                  first: signedSchema,
                  second: signedSchema,
                }),
              ),
            })
            .describe('All that this replica keeps, which is a few for each signer.'),
          ...problems(429),
        },
      },
    },
    () => ({
      conflicts: store.conflicts.all().map(({ kind, replica, first, second }) => ({
        kind,
        replica,
        first: signedJson(first),
        second: signedJson(second),
      })),
    }),
  );
}
