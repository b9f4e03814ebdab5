// Reading the committed order.
import * as z from 'zod';
import { receiptSchema } from '../../../sdk/protocol/receipt.js';
import type { ReadContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { hash, MAX_PAGE_BYTES, pageQuery, type Routes, urlInteger } from '../http/validation.js';
import { encodingField } from './bytes-json.js';
import { commitmentJson, commitmentSchema } from './commitment-json.js';
import type { History } from './history.js';
import { prunedPosition } from './pruned.js';

/** The other replicas' signatures follow execution by a round trip, and a client may ask in between. */
const RECEIPT_WAIT_MS = 2000;

export const positionParams = z.object({ position: urlInteger(1) });

export const notKept = (history: History, position: number): Problem =>
  position <= history.store.floor.position
    ? prunedPosition(history.store, position)
    : new Problem('not-found', `position ${position} is past this replica's last, ${history.position}`);

export function registerCommitments(app: Routes, { history, watcher, bodies, settings }: ReadContext): void {
  const { commitments } = history.store;

  app.get(
    '/v1/commitments',
    {
      ...bodies.page,
      schema: {
        summary: 'A page of the order',
        tags: ['order'],
        querystring: pageQuery.extend({ proposer: z.optional(hash), encoding: encodingField }),
        response: {
          200: z
            .object({
              commitments: z.array(commitmentSchema),
              next: z.int().describe("The next page's `from`."),
            })
            .describe('The list is empty only past the end.'),
          ...problems(400, 410, 429),
        },
      },
    },
    ({ query: { from, limit, proposer, encoding } }) => {
      const page = commitments.page(from, limit, MAX_PAGE_BYTES, proposer);
      return {
        commitments: page.map((commitment) =>
          commitmentJson(history.epochs.at(commitment.position), commitment, encoding),
        ),
        next: (page.at(-1)?.position ?? from - 1) + 1,
      };
    },
  );

  app.get(
    '/v1/commitments/:position',
    {
      ...bodies.page,
      schema: {
        summary: 'One commitment',
        tags: ['order'],
        params: positionParams,
        querystring: z.object({ encoding: encodingField }),
        response: { 200: commitmentSchema, ...problems(400, 404, 410, 429) },
      },
    },
    ({ params: { position }, query }) => {
      const [commitment] = commitments.page(position, 1, MAX_PAGE_BYTES);
      if (!commitment) throw notKept(history, position);
      return commitmentJson(history.epochs.at(commitment.position), commitment, query.encoding);
    },
  );

  app.get(
    '/v1/commitments/:position/receipt',
    {
      schema: {
        summary: "A position's receipt",
        tags: ['order'],
        params: positionParams,
        response: { 200: receiptSchema, ...problems(400, 404, 410, 503) },
      },
    },
    async ({ params: { position } }) => {
      const commitment = commitments.at(position);
      if (!commitment) throw notKept(history, position);
      const outcome = await watcher.wait(commitment, Math.min(RECEIPT_WAIT_MS, settings.waitMs));
      if (outcome.status === 'committed') return outcome.receipt;
      if (outcome.status === 'pruned') throw prunedPosition(history.store, position);
      throw new Problem(
        'no-receipt-yet',
        `too few replicas have sent their signature of position ${position}`,
      );
    },
  );
}
