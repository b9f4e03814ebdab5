// Every way in which the API says no, as RFC 9457 problem documents.
import { STATUS_CODES } from 'node:http';
import type { FastifyReply } from 'fastify';
import * as z from 'zod';
import type { RefusalCode } from '../../mempool/admission.js';

const REFUSALS: Record<RefusalCode, number> = {
  'bad-signature': 400,
  'proposer-not-allowed': 403,
  'sealed-only': 403,
  'slot-conflict': 409,
  'too-large': 413,
  'backlog-full': 429,
  'held-back-full': 429,
  'proposer-share': 429,
  'connection-share': 429,
  pruned: 410,
  recovering: 503,
  retired: 503,
};

export const PROBLEM_STATUS = {
  ...REFUSALS,
  malformed: 400,
  'bad-plan': 400,
  unauthorized: 401,
  'gateway-off': 403,
  'sealing-off': 403,
  'origin-not-allowed': 403,
  'not-found': 404,
  'no-queries': 404,
  'method-not-allowed': 405,
  'request-timeout': 408,
  'command-split': 409,
  dropped: 410,
  'unsupported-encoding': 415,
  'idempotency-key-reused': 422,
  'upgrade-required': 426,
  'too-many-connections': 429,
  'too-many-subscriptions': 429,
  'too-many-requests': 429,
  'headers-too-large': 431,
  'internal-error': 500,
  damaged: 500,
  learner: 503,
  'not-equipped': 503,
  'no-quorum': 503,
  'no-receipt-yet': 503,
  'shutting-down': 503,
} as const;

export type ProblemCode = keyof typeof PROBLEM_STATUS;

export const PROBLEM_TYPE = 'application/problem+json';

export const membersField = z
  .array(z.string())
  .optional()
  .describe("From a replica that is not a member: the API addresses of today's members.");

export const problemSchema = z
  .object({
    title: z.string(),
    status: z.int(),
    code: z.string().describe('Stable. Branch on this.'),
    detail: z.string().describe('The cause, for people.'),
    members: membersField,
    oldest: z.int().optional().describe('With `pruned`: the first position that this replica keeps.'),
    first: z
      .int()
      .optional()
      .describe('With `pruned` logs or decisions: the least `from` that is served, if any is.'),
  })
  .meta({ id: 'Problem', description: 'An RFC 9457 problem document.' });

/** Thrown by routes. It is no Error, because a stack trace would make refusing a flood expensive. */
export class Problem {
  constructor(
    readonly code: ProblemCode,
    readonly detail: string,
    readonly members?: string[],
    private readonly kept?: { oldest: number; first?: number },
  ) {}

  static pruned(detail: string, oldest: number, first?: number): Problem {
    return new Problem('pruned', detail, undefined, { oldest, first });
  }

  get status(): number {
    return PROBLEM_STATUS[this.code];
  }

  toJSON(): z.output<typeof problemSchema> {
    const { status, code, detail, members } = this;
    return { title: STATUS_CODES[status] ?? 'Error', status, code, detail, members, ...this.kept };
  }
}

/** Node keeps a connection open if a Connection header of ours lacks "close", whatever the client asked. */
const connectionOptions = ({ raw }: FastifyReply): string =>
  raw.shouldKeepAlive ? 'upgrade' : 'upgrade, close';

export function sendProblem(reply: FastifyReply, problem: Problem): void {
  const { status } = problem;
  if (status === 429 || status === 503) reply.header('retry-after', '1');
  if (status === 401) reply.header('www-authenticate', 'Bearer');
  if (status === 426) reply.headers({ upgrade: 'websocket', connection: connectionOptions(reply) });
  reply.code(status).type(PROBLEM_TYPE).send(JSON.stringify(problem));
}

/** The responses of a route's schema for the given error statuses. */
export function problems(...statuses: number[]): Record<number, object> {
  const describe = (status: number): object => ({
    description: Object.entries(PROBLEM_STATUS)
      .flatMap(([code, its]) => (its === status ? `\`${code}\`` : []))
      .join(', '),
    content: { [PROBLEM_TYPE]: { schema: problemSchema } },
  });
  return Object.fromEntries(statuses.map((status) => [status, describe(status)]));
}
