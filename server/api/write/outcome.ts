// GET /v1/commands/{digest}: what became of a command, or of a request that the gateway had put in it.
import * as z from 'zod';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { ApiContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { hash, type Routes, urlInteger } from '../http/validation.js';
import { oldestIn } from '../read/pruned.js';
import { follow, followAll } from './fates.js';
import type { Outbox } from './outbox.js';
import { roleOf, whyNoMember } from './standing.js';
import { pendingJson, pendingSchema } from './submit-answers.js';

const moved = {
  digest: z.string().describe('Another than was asked for, if the gateway has sent the requests again.'),
  index: z.int().optional().describe('If one was asked for, its place in that command.'),
};

const schema = {
  summary: 'What became of a command',
  tags: ['submit'],
  params: z.object({ digest: hash }),
  querystring: z.object({
    index: urlInteger(0).optional().describe('Follows this request of a command of the gateway.'),
  }),
  response: {
    200: z
      .union([
        pendingSchema.extend(moved),
        z.object({ status: z.literal('committed'), ...moved, position: z.int() }),
      ])
      .describe('Known to this replica.'),
    ...problems(400, 404, 409, 410, 503),
  },
};

function locate({ fates }: Outbox, asked: Hex, index: number | undefined): { digest: Hex; index?: number } {
  const fate = (index === undefined ? followAll(fates, asked) : follow(fates, asked, index)) ?? asked;
  if (typeof fate === 'string') return { digest: fate, index };
  if (!(fate instanceof Problem)) return { digest: fate.command.digest, index: fate.index };
  // The status of a refusal would say that this GET is too large, or not allowed.
  throw fate.code === 'too-large' || fate.code === 'proposer-not-allowed'
    ? new Problem('dropped', fate.detail)
    : fate;
}

export function registerOutcome(app: Routes, { service }: ApiContext, outbox: Outbox): void {
  app.get('/v1/commands/:digest', { schema, config: { queue: 'intake' } }, async ({ params, query }) => {
    await outbox.settled();
    const { digest, index } = locate(outbox, params.digest, query.index);
    const state = outbox.stateOf(digest);
    const position = service.store.commitments.positionOf(digest);
    if (position !== undefined && state !== 'straggler')
      return { status: 'committed' as const, digest, position, index };
    if (state || service.core.isPending(digest)) return { ...pendingJson(digest, service), index };
    if (roleOf(service) === 'leaving') throw whyNoMember(service);
    const oldest = oldestIn(service.store);
    // A digest does not show its slot, and a 404 would deny that the command has committed.
    if (oldest > 1)
      throw Problem.pruned(
        `this replica holds no command ${digest}: it has not committed here, or did so before position ${oldest}, where this replica's history begins`,
        oldest,
      );
    throw new Problem(
      'not-found',
      `this replica holds no command ${digest}: it has not arrived, lost its slot, was held back too long, or was dropped by new terms`,
    );
  });
}
