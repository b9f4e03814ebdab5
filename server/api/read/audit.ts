// The evidence from which an outsider can derive the order again.
import * as z from 'zod';
import { toBase64 } from '../../../sdk/protocol/bytes.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import type { SignedStatement } from '../../context/context.js';
import { CARRIED, decodeLog, type Entry } from '../../mempool/log.js';
import { firstDecisionIn, firstLogIn } from '../../storage/floor.js';
import type { ReadContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { MAX_PAGE_BYTES, pageQuery, type Routes, urlInteger } from '../http/validation.js';
import { epochNumbered, lastHeightOf, lastLogOf } from './epoch-bounds.js';
import { refuseIfPruned } from './pruned.js';

/** A log's JSON is about five times its stored size. */
const MAX_LOG_PAGE_BYTES = MAX_PAGE_BYTES / 4;

const base64 = z.string().meta({ contentEncoding: 'base64' });
const next = z.int().describe("The next page's `from`.");
const epochField = {
  epoch: urlInteger(0).default(0).describe('Log numbers and heights start again in each.'),
};

const logSchema = z.object({
  author: z.int().describe("The replica's number. `bytes` has its place in the epoch's member list."),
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
      carried: z
        .literal(true)
        .optional()
        .describe('The author had it before the epoch began, and logs it again.'),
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

function entryJson(
  { source, ...entry }: Entry,
  { numbers }: Epoch,
): z.output<typeof logSchema>['entries'][number] {
  if (source === CARRIED) return { ...entry, carried: true };
  return { ...entry, source: source && { author: numbers[source.author] as number, number: source.number } };
}

const membersInWords = ({ epoch, numbers }: Epoch): string =>
  epoch === 0
    ? `the replicas are numbered 0 to ${numbers.length - 1} in epoch 0`
    : `the replicas of epoch ${epoch} are ${numbers.join(', ')}`;

/** How many items from `from` on a page may hold. */
const roomUpTo = (last: number, from: number, limit: number): number =>
  Math.max(0, Math.min(limit, last - from + 1));

export function registerAudit(app: Routes, { history, bodies }: ReadContext): void {
  const { store } = history;

  app.get(
    '/v1/logs/:replica',
    {
      ...bodies.page,
      schema: {
        summary: "A page of one replica's certified logs",
        tags: ['audit'],
        params: z.object({ replica: urlInteger(0) }),
        querystring: pageQuery.extend(epochField),
        response: {
          200: z
            .object({ logs: z.array(logSchema), next })
            .describe('By log number, up to the cut of an epoch that is over. Empty only past the end.'),
          ...problems(400, 404, 410, 429),
        },
      },
    },
    ({ params: { replica }, query: { from, limit, epoch: number } }) => {
      const epoch = epochNumbered(history, number);
      const author = epoch.numbers.indexOf(replica);
      if (author < 0) throw new Problem('not-found', membersInWords(epoch));
      const what = `log ${from} of replica ${replica} in epoch ${number}`;
      refuseIfPruned(store, what, from, firstLogIn(store.floor, number, author));
      const room = roomUpTo(lastLogOf(history, epoch, author), from, limit);
      const page = store.tablesOf(number).logs.page(author, from, room, MAX_LOG_PAGE_BYTES);
      const logs = page.map(({ bytes, certificate }) => {
        const log = decodeLog(bytes, epoch.replicas.length);
        return {
          ...log,
          author: replica,
          entries: log.entries.map((entry) => entryJson(entry, epoch)),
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
        querystring: pageQuery.extend(epochField),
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
            .describe(
              'By height, up to the proof of the cut of an epoch that is over. Empty only past the end.',
            ),
          ...problems(400, 404, 410, 429),
        },
      },
    },
    ({ query: { from, limit, epoch } }) => {
      refuseIfPruned(store, `decision ${from} of epoch ${epoch}`, from, firstDecisionIn(store.floor, epoch));
      const room = roomUpTo(lastHeightOf(history, epochNumbered(history, epoch)), from, limit);
      const decisions = store
        .tablesOf(epoch)
        .consensus.decisions(from, room, MAX_PAGE_BYTES)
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
        querystring: z.object(epochField),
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
            .describe('All that this replica keeps of the epoch, which is a few for each signer.'),
          ...problems(400, 404, 429),
        },
      },
    },
    ({ query: { epoch } }) => {
      const { numbers } = epochNumbered(history, epoch);
      const conflicts = store
        .tablesOf(epoch)
        .conflicts.all()
        .map(({ kind, replica, first, second }) => ({
          kind,
          replica: numbers[replica] as number,
          first: signedJson(first),
          second: signedJson(second),
        }));
      return { conflicts };
    },
  );
}
