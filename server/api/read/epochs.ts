// The links that lead from the first cluster file to today's members.
import * as z from 'zod';
import { type Link, linkSchema } from '../../../sdk/protocol/epochs/link.js';
import type { ReadContext } from '../context.js';
import { problems } from '../http/problems.js';
import { MAX_PAGE_BYTES, pageQuery, type Routes } from '../http/validation.js';

export function registerEpochs(app: Routes, { history, bodies }: ReadContext): void {
  app.get(
    '/v1/epochs',
    {
      ...bodies.page,
      schema: {
        summary: 'A page of the links that began epochs',
        tags: ['audit'],
        querystring: pageQuery,
        response: {
          200: z
            .object({ links: z.array(linkSchema), next: z.int().describe("The next page's `from`.") })
            .describe('By epoch, from 1. Empty only past the end.'),
          ...problems(400, 429),
        },
      },
    },
    ({ query: { from, limit } }) => {
      const links: Link[] = [];
      for (let bytes = 0; links.length < limit && bytes < MAX_PAGE_BYTES; ) {
        const link = history.epochs.linkTo(from + links.length);
        if (!link) break;
        links.push(link);
        bytes += link.switch.length;
      }
      return { links, next: from + links.length };
    },
  );
}
