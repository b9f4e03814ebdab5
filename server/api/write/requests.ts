// POST /v1/requests: the gateway for clients that do not sign.

import { timingSafeEqual } from 'node:crypto';
import type { FastifyReply, FastifyRequest } from 'fastify';
import * as z from 'zod';
import { sha256, utf8 } from '../../../sdk/protocol/bytes.js';
import { sealingOf } from '../../../sdk/protocol/cluster.js';
import { requestsOf } from '../../../sdk/protocol/command.js';
import { receiptSchema } from '../../../sdk/protocol/receipt.js';
import { decodeResults, EMPTY_RESULT, type Result } from '../../../sdk/protocol/results.js';
import { isTagged } from '../../../sdk/protocol/sealing/envelope.js';
import { decodeRecord, envelopeIn } from '../../../sdk/protocol/sealing/record.js';
import { DEFAULT_TUNING } from '../../context/tuning.js';
import type { ReplicaService } from '../../replica/service.js';
import type { ApiContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { Quota } from '../http/quota.js';
import { bodyBytes, type Routes, rawBody } from '../http/validation.js';
import { bytesJson, bytesSchema, type Encoding } from '../read/bytes-json.js';
import type { CommandName, Outcome } from '../read/commit-watcher.js';
import { verdictJson, verdictSchema } from '../read/commitment-json.js';
import type { Client } from '../scheduling/fair-queue.js';
import { clientOf } from '../scheduling/register.js';
import { Gateway, type Placed } from './gateway.js';
import { idempotencyHeaders } from './idempotency-key.js';
import {
  lostSlot,
  misspeltSealed,
  PENDING_MEANS,
  pending,
  pendingSchema,
  requestQuery,
} from './submit-answers.js';

/** All clients of the gateway share one key's part of the backlog, and one address may fill half of it. */
const ADDRESS_SHARE = 0.5;
/** Counted for each request beside its bytes, so that empty ones are bounded too. */
const OVERHEAD_BYTES = 128;

const index = z.int().describe("The request's place in its command, from 0.");

const schema = {
  summary: 'Order one request',
  description:
    'The body, of any content type, is proposed under a key of this replica, which is trusted not to delay it.',
  tags: ['submit'],
  security: [{}, { gatewayToken: [] }] as Record<string, string[]>[],
  consumes: ['*/*'],
  querystring: requestQuery,
  headers: idempotencyHeaders,
  body: rawBody,
  response: {
    200: z
      .object({
        position: z.int(),
        index,
        digest: z.string(),
        result: bytesSchema,
        refused: z.boolean().describe('The application refused the request, and `result` says why.'),
        sealed: verdictSchema
          .optional()
          .describe('Present if the command was sealed. Its commitment has the envelope.'),
        receipt: receiptSchema,
      })
      .describe('Committed.'),
    202: pendingSchema.extend({ index }).describe(PENDING_MEANS),
    ...problems(400, 401, 403, 409, 413, 415, 422, 429, 503),
  },
};

type Answer = (reply: FastifyReply, index: number, encoding: Encoding) => void;

/** Does once what all requests of a command share. The JSON is joined by hand, as this is the hot path. */
function answerFor(service: ReplicaService, { digest, sealed }: Placed['command'], outcome: Outcome): Answer {
  const { cluster, self, store } = service;
  if (outcome.status === 'lost') return (reply) => fail(reply, lostSlot(outcome.winner));
  if (outcome.status === 'pending')
    return (reply, index) => reply.send({ ...pending(reply, digest, cluster.replicas[self]?.api), index });
  const { position } = outcome.commitment;
  const isSealed =
    sealed ??
    store.commitments.page(position, 1, 1).some(({ body }) => envelopeIn(cluster, requestsOf(body)));
  const record = isSealed ? decodeRecord(outcome.commitment.results) : undefined;
  const encoded = (record ?? outcome.commitment).results;
  const results: Result[] =
    encoded.length === 0 ? [] : decodeResults(encoded, cluster.limits.requestsPerCommand);
  const shared = JSON.stringify({ sealed: record && verdictJson(record), receipt: outcome.receipt }).slice(1);
  return (reply, index, encoding) => {
    const { value, refused } = results[index] ?? EMPTY_RESULT;
    const result = JSON.stringify(bytesJson(value, encoding));
    reply
      .header('content-type', 'application/json; charset=utf-8')
      .send(
        `{"position":${position},"index":${index},"digest":"${digest}","result":${result},"refused":${refused},${shared}`,
      );
  };
}

function mustSeal({ service, settings }: ApiContext, request: Uint8Array, isAsked: boolean): boolean {
  const sealing = sealingOf(service.cluster);
  if (sealing === 'off' && isAsked)
    throw new Problem('sealing-off', 'sealing is off in this cluster, so nothing was submitted');
  // A plain request that starts like an envelope would be taken for one if it travelled alone.
  return sealing !== 'off' && (isAsked || sealing === 'required' || settings.sealedOnly || isTagged(request));
}

function fail(reply: FastifyReply, error: unknown): void {
  reply.server.errorHandler(error, reply.request, reply);
}

function gatekeeper({ settings, service }: ApiContext): (request: FastifyRequest) => Problem | undefined {
  const instead = 'sign commands with the SDK, or POST them to /v1/commands';
  if (!settings.gateway) return () => new Problem('gateway-off', `/v1/requests is off here; ${instead}`);
  if (service.cluster.proposers) {
    return () =>
      new Problem('proposer-not-allowed', `only listed keys may propose in this cluster; ${instead}`);
  }
  if (settings.gatewayToken === undefined) return () => undefined;
  // Hashes have one length, so the time of the comparison says nothing of the token.
  const hashOf = (token: string): Uint8Array => utf8(sha256(utf8(token)));
  const expected = hashOf(settings.gatewayToken);
  return ({ headers }) => {
    const token = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
    if (token === undefined)
      return new Problem('unauthorized', 'expected the header Authorization: Bearer TOKEN');
    return timingSafeEqual(hashOf(token), expected)
      ? undefined
      : new Problem('unauthorized', 'the token is wrong');
  };
}

export function registerRequests(app: Routes, context: ApiContext): void {
  const { service, settings, watcher, bodies, queues, rightOfWay } = context;
  const { requestBytes, backlogBytes } = service.cluster.limits;
  const api = service.cluster.replicas[service.self]?.api;
  const gateway = new Gateway(service, settings.idempotencyKeys, context.links, queues.intake);
  app.addHook('onClose', async () => gateway.close());
  const uncommitted = new Quota({
    limit: Math.floor(backlogBytes * DEFAULT_TUNING.clientShare),
    share: ADDRESS_SHARE,
    code: 'too-many-requests',
    unit: 'bytes of uncommitted requests',
  });

  const refusalOf = gatekeeper(context);
  const answers = new WeakMap<CommandName, Promise<Answer>>();
  function answerOf(client: Client, command: CommandName): Promise<Answer> {
    let answer = answers.get(command);
    if (!answer) {
      const outcome = watcher.waitAs(client, command, settings.waitMs);
      answer = outcome
        .then((ended) => answerFor(service, command, ended))
        .catch(
          (error: unknown): Answer =>
            (reply) =>
              fail(reply, error),
        );
      answers.set(command, answer);
    }
    return answer;
  }

  app.post(
    '/v1/requests',
    {
      schema,
      config: { queue: 'intake' },
      ...bodies.post(requestBytes, (request) => refusalOf(request) ?? misspeltSealed(request)),
    },
    (request, reply) => {
      const { ip, query } = request;
      const body = bodyBytes(request.body);
      const sealed = mustSeal(context, body, query.sealed === 'true');
      const size = body.length + OVERHEAD_BYTES;
      const refusal = uncommitted.take(ip, size);
      if (refusal) throw refusal;
      rightOfWay.lightClientSeen();
      gateway.submit({ request: body, sealed }, request.headers['idempotency-key'], (placed) => {
        if (placed instanceof Problem) {
          uncommitted.release(ip, size);
          return fail(reply, placed);
        }
        const { command, index } = placed;
        if (query.wait === 'false') reply.send({ ...pending(reply, command.digest, api), index });
        const client = clientOf(request);
        void answerOf(client, command).then((answer) => {
          uncommitted.release(ip, size);
          if (query.wait === 'true') queues.intake.push(client, () => answer(reply, index, query.encoding));
        });
      });
    },
  );
}
