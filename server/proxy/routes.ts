// The proxy's routes. They answer as a replica's do, but only with what f+1 replicas have signed.
import * as z from 'zod';
import { SubmitError } from '../../sdk/index.js';
import type { Replicas } from '../../sdk/replicas.js';
import type { BodyLimits } from '../api/http/body-limits.js';
import { Problem, type ProblemCode } from '../api/http/problems.js';
import { bodyBytes, hash, type Routes, rawBody } from '../api/http/validation.js';
import { bytesJson } from '../api/read/bytes-json.js';
import { idempotencyHeaders } from '../api/write/idempotency-key.js';
import { misspeltSealed, pending, requestQuery } from '../api/write/submit-answers.js';
import type { Tickets } from './tickets.js';

export interface ProxyContext {
  replicas: Replicas;
  tickets: Tickets;
  bodies: BodyLimits;
  isSealing: boolean;
  waitMs: number;
}

const PROBLEM_OF: Partial<Record<SubmitError['code'], ProblemCode>> = {
  aborted: 'no-quorum',
  closed: 'shutting-down',
  'history-replaced': 'shutting-down',
  'wrong-cluster': 'shutting-down',
  'key-in-use': 'slot-conflict',
  pruned: 'pruned',
  overtaken: 'slot-conflict',
  'sealed-only': 'sealed-only',
  'too-large': 'too-large',
  'proposer-not-allowed': 'proposer-not-allowed',
};

function problemOf(error: Error): Problem | Error {
  if (!(error instanceof SubmitError)) return error;
  const evidence = error.seed ? `; its seed is ${error.seed}` : '';
  return new Problem(PROBLEM_OF[error.code] ?? 'internal-error', error.message + evidence);
}

export function registerRoutes(
  app: Routes,
  { replicas, tickets, bodies, isSealing, waitMs }: ProxyContext,
): void {
  const schema = { querystring: requestQuery, headers: idempotencyHeaders, body: rawBody };
  app.post(
    '/v1/requests',
    { schema, ...bodies.post(() => replicas.cluster.limits.requestBytes, misspeltSealed) },
    async ({ query, headers, body }, reply) => {
      if (query.sealed === 'true' && !isSealing)
        throw new Problem('sealing-off', 'this proxy runs with --plain, so nothing was submitted');
      const ticket = tickets.take(bodyBytes(body), headers['idempotency-key']);
      const waits = query.wait === 'true';
      await ticket.wait(!waits, waitMs);
      const { outcome, place } = ticket;
      if (!outcome && !place) {
        ticket.withdrawal.abort();
        const causes = replicas.problems().join('; ') || 'earlier requests have not committed';
        throw new Problem(
          'no-quorum',
          `the request could not be sent in ${waitMs} ms, and never will be (${causes})`,
        );
      }
      const isStopped = outcome instanceof SubmitError && outcome.code === 'closed' && outcome.mayCommit;
      if (outcome instanceof Error) {
        if (!isStopped) throw problemOf(outcome);
      } else if (outcome && waits) return { ...outcome, result: bytesJson(outcome.result, query.encoding) };
      const { digest, index } = place as NonNullable<typeof place>;
      tickets.publish(ticket, digest);
      return { ...pending(reply, digest, undefined), index };
    },
  );

  app.get('/v1/commands/:digest', { schema: { params: z.object({ digest: hash }) } }, ({ params }) => {
    const ticket = tickets.find(params.digest);
    if (!ticket)
      throw new Problem(
        'not-found',
        `this proxy remembers no 202 for command ${params.digest}; ask a replica`,
      );
    const { outcome, place } = ticket;
    if (outcome instanceof Error) throw problemOf(outcome);
    return outcome
      ? { status: 'committed', digest: outcome.digest, position: outcome.position }
      : { status: 'pending', digest: place?.digest };
  });
}
