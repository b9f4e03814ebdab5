// Approved plans: handing one to a replica, and asking whom it waits for.
import * as z from 'zod';
import { toBase64 } from '../../../sdk/protocol/bytes.js';
import { MAX_PLAN_BYTES } from '../../../sdk/protocol/epochs/plan.js';
import { FormatError } from '../../../sdk/protocol/errors.js';
import type { Proposal } from '../../epochs/plans.js';
import type { ApiContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { bodyBytes, type Routes, rawBody } from '../http/validation.js';

const tags = ['epochs'];

const reportSchema = z.object({
  epochId: z.string().describe('The id of the epoch that it would begin.'),
  applied: z.boolean().describe('The switch is sent as soon as enough members are ready.'),
  ready: z.array(z.string()).describe('The keys of the planned members that are ready.'),
  waitsFor: z.string().optional().describe('Why this replica is not.'),
});
export type PlanReport = z.output<typeof reportSchema>;

export const plansSchema = z.object({
  plans: z.array(
    reportSchema.extend({
      request: z
        .string()
        .meta({ contentEncoding: 'base64' })
        .describe('The plan with its approvals, as it was posted.'),
    }),
  ),
});

const reportOf = ({ epochId, isApplied, readies, plan, waitsFor }: Proposal): PlanReport => ({
  epochId,
  applied: isApplied,
  ready: plan.terms.replicas.filter((_, place) => readies.has(place)).map(({ key }) => key),
  waitsFor,
});

export function registerPlans(app: Routes, { service, bodies }: ApiContext): void {
  app.get(
    '/v1/plans',
    {
      ...bodies.page,
      schema: {
        summary: 'The approved plans that wait',
        tags,
        response: { 200: plansSchema.describe('Those that follow the newest epoch.'), ...problems(429) },
      },
    },
    () => ({
      plans: service.core.plans.all.map((proposal) => ({
        ...reportOf(proposal),
        request: toBase64(proposal.request),
      })),
    }),
  );

  app.post(
    '/v1/plans',
    {
      ...bodies.post(MAX_PLAN_BYTES),
      schema: {
        summary: 'Hand over an approved plan',
        description: "The body is a switch without readies. A quorum's approvals are its only credential.",
        tags,
        consumes: ['*/*'],
        querystring: z.object({
          apply: z
            .enum(['true', 'false'])
            .default('false')
            .describe('With true, switch once enough members are ready.'),
        }),
        body: rawBody,
        response: {
          200: reportSchema.describe('Stored, and passed on to the peers.'),
          ...problems(400, 413, 415, 429),
        },
      },
    },
    async ({ body, query }) => {
      const outcome = await service.transact((_, now) => {
        try {
          return service.core.propose(bodyBytes(body), query.apply === 'true', now);
        } catch (error) {
          if (error instanceof FormatError) return new Problem('bad-plan', error.message);
          throw error;
        }
      }, 'apply');
      if (outcome instanceof Problem) throw outcome;
      return reportOf(outcome);
    },
  );
}
