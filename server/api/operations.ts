// What operators and load balancers ask of a replica.
import * as z from 'zod';
import { clusterSchema, leastFormatOf, quorumSize } from '../../sdk/protocol/cluster.js';
import type { ApiContext } from './context.js';
import { Problem, problems } from './http/problems.js';
import type { Routes } from './http/validation.js';
import { readStatus, statusSchema } from './status.js';
import { whyNoMember, whyRebuilding } from './write/standing.js';

const tags = ['replica'];
/** These are cheap, and must be answered however many readers wait. */
const config = { queue: 'intake' } as const;

export function registerOperations(app: Routes, context: ApiContext): void {
  const { service } = context;

  app.get(
    '/v1/cluster',
    {
      schema: { summary: 'The first cluster file, with its id', tags, response: { 200: clusterSchema } },
    },
    () => {
      // A file with links has format 2, which version 0.1.0 would refuse.
      const { first, newest } = service.epochs;
      return newest.epoch > 0 && !first.sealing ? { ...first, format: leastFormatOf(first) } : first;
    },
  );

  app.get(
    '/v1/status',
    {
      config,
      schema: {
        summary: "This replica's position, round, peers and backlog",
        tags,
        response: { 200: statusSchema },
      },
    },
    () => readStatus(context),
  );

  const alive = z.object({ status: z.literal('alive') }).describe('The process answers.');
  app.get('/healthz', { config, schema: { summary: 'Alive', tags, response: { 200: alive } } }, () => ({
    status: 'alive' as const,
  }));

  const ready = z
    .object({ status: z.literal('ready') })
    .describe('It is a member, has a quorum of links and is not recovering or joining.');
  app.get(
    '/readyz',
    { config, schema: { summary: 'Able to order', tags, response: { 200: ready, ...problems(503) } } },
    () => {
      const status = readStatus(context);
      if (status.ready) return { status: 'ready' as const };
      const problem = whyNoMember(service);
      if (problem) throw problem;
      if (status.lacks)
        throw new Problem(
          'not-equipped',
          `this replica cannot enter epoch ${service.cluster.epoch + 1}: ${status.lacks}`,
        );
      const rebuilding = whyRebuilding(service);
      if (rebuilding) throw rebuilding;
      const down = status.peers.filter(({ connected }) => !connected).map(({ replica }) => replica);
      const { length } = service.cluster.replicas;
      if (length - down.length >= quorumSize(length))
        throw new Problem(
          'no-receipt-yet',
          'too few peers have confirmed the results that this replica started with',
        );
      throw new Problem(
        'no-quorum',
        `ordering needs ${quorumSize(length)} of ${length} replicas, and there is no link to ${down.join(', ')}`,
      );
    },
  );

  const text = {
    description: "Prometheus's text format.",
    content: { 'text/plain': { schema: z.string() } },
  };
  app.get(
    '/metrics',
    { config, schema: { summary: 'Metrics', tags, response: { 200: text } } },
    async (_, reply) => {
      const { contentType, text } = await context.metrics.render();
      return reply.type(contentType).send(text);
    },
  );
}
