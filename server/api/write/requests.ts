// POST /v1/requests: the gateway for clients that do not sign.

import { timingSafeEqual } from 'node:crypto';
import type { FastifyReply, FastifyRequest } from 'fastify';
import * as z from 'zod';
import { sha256, utf8 } from '../../../sdk/protocol/bytes.js';
import { requestsOf } from '../../../sdk/protocol/command.js';
import { receiptSchema } from '../../../sdk/protocol/receipt.js';
import { decodeResults, EMPTY_RESULT, type Result } from '../../../sdk/protocol/results.js';
import { decodeRecord, envelopeIn } from '../../../sdk/protocol/sealing/record.js';
import { DEFAULT_TUNING } from '../../context/tuning.js';
import type { ReplicaService } from '../../service/service.js';
import type { Run } from '../../storage/fates.js';
import type { ApiContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { Quota } from '../http/quota.js';
import { bodyBytes, type Routes, rawBody } from '../http/validation.js';
import { bytesJson, bytesSchema, type Encoding } from '../read/bytes-json.js';
import type { CommandName, Outcome } from '../read/commit-watcher.js';
import { verdictJson, verdictSchema } from '../read/commitment-json.js';
import type { Client } from '../scheduling/fair-queue.js';
import { waitFor } from '../scheduling/http-line.js';
import { clientOf } from '../scheduling/register.js';
import { fateIn, type Placed } from './fates.js';
import { Gateway, INSTEAD, prunedRequest, whyShut } from './gateway.js';
import { idempotencyHeaders } from './idempotency-key.js';
import type { Outbox } from './outbox.js';
import { widest } from './standing.js';
import {
  lostSlot,
  misspeltSealed,
  PENDING_MEANS,
  pending,
  pendingSchema,
  requestQuery,
} from './submit-answers.js';
import type { Waits } from './waits.js';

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
    ...problems(400, 401, 403, 409, 410, 413, 415, 422, 429, 503),
  },
};

type Answer = (reply: FastifyReply, index: number, encoding: Encoding) => void;

/** Does once what all requests of a command share. The JSON is joined by hand, as this is the hot path. */
function answerFor(service: ReplicaService, { digest, sealed }: Placed['command'], outcome: Outcome): Answer {
  const { epochs, store } = service;
  if (outcome.status === 'lost') return (reply) => fail(reply, lostSlot(outcome.winner));
  if (outcome.status === 'pruned') return (reply) => fail(reply, prunedRequest(service));
  if (outcome.status === 'pending')
    return (reply, index) => reply.send({ ...pending(reply, digest, service), index });
  const { position } = outcome.commitment;
  const cluster = epochs.at(position);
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

function fail(reply: FastifyReply, error: unknown): void {
  reply.server.errorHandler(error, reply.request, reply);
}

function tokenKeeper({ settings }: ApiContext): (request: FastifyRequest) => Problem | undefined {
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

/** A repeat is answered whatever the terms are now, so a request with a key is refused only once it is read. */
const mayBeRepeat = ({ headers }: FastifyRequest): boolean => headers['idempotency-key'] !== undefined;

function gatekeeper(context: ApiContext): (request: FastifyRequest) => Problem | undefined {
  if (!context.settings.gateway)
    return () => new Problem('gateway-off', `/v1/requests is off here; ${INSTEAD}`);
  const checkToken = tokenKeeper(context);
  return (request) =>
    (mayBeRepeat(request) ? undefined : whyShut(context.service)) ??
    checkToken(request) ??
    misspeltSealed(request);
}

export function registerRequests(app: Routes, context: ApiContext, outbox: Outbox, waits: Waits): void {
  const { service, settings, bodies, queues, rightOfWay } = context;
  const gateway = new Gateway(service, settings.idempotencyKeys, outbox, queues.intake);
  app.addHook('onClose', async () => gateway.close());
  const uncommitted = new Quota({
    get limit() {
      return Math.floor(service.cluster.limits.backlogBytes * DEFAULT_TUNING.clientShare);
    },
    share: ADDRESS_SHARE,
    code: 'too-many-requests',
    unit: 'bytes of uncommitted requests',
  });
  const limitOf = (request: FastifyRequest): number =>
    mayBeRepeat(request)
      ? widest(service, (limits) => limits.requestBytes)
      : service.cluster.limits.requestBytes;

  /** How to answer a command's requests, or where a cut has sent them. */
  async function endOf(client: Client, command: CommandName, endMs: number): Promise<Answer | Run[]> {
    try {
      for (;;) {
        const outcome = await waits.until(client, command, endMs, outbox.isInDoubt(command.digest));
        await outbox.settled();
        const end = outbox.fates.get(command.digest) ?? (outcome && answerFor(service, command, outcome));
        if (end) return end;
      }
    } catch (error) {
      return (reply) => fail(reply, error);
    }
  }

  const ends = new WeakMap<CommandName, Promise<Answer | Run[]>>();
  function follow(
    client: Client,
    placed: Placed | Problem,
    endMs: number,
    done: (answer: Answer, index: number) => void,
  ): void {
    if (placed instanceof Problem) {
      done((reply) => fail(reply, placed), 0);
      return;
    }
    const { command, index } = placed;
    const ending = ends.get(command) ?? endOf(client, command, endMs);
    ends.set(command, ending);
    void ending.then((end) =>
      Array.isArray(end) ? follow(client, fateIn(end, index), endMs, done) : done(end, index),
    );
  }

  function giveWay(request: FastifyRequest, _: FastifyReply, done: (error?: Error) => void): void {
    const client = clientOf(request);
    const turn = rightOfWay.book(client, bodyBytes(request.body).length, false);
    const go = (): void => {
      turn.tookRequest();
      done();
    };
    const waiting = waitFor(turn, queues.intake, client);
    if (waiting) void waiting.then(go, done);
    else go();
  }

  app.post(
    '/v1/requests',
    {
      schema,
      config: { queue: 'intake' },
      ...bodies.post(limitOf, gatekeeper(context)),
      preHandler: giveWay,
    },
    (request, reply) => {
      const { ip, query } = request;
      const body = bodyBytes(request.body);
      const size = body.length + OVERHEAD_BYTES;
      const refusal = uncommitted.take(ip, size);
      if (refusal) throw refusal;
      const sealed = query.sealed === 'true';
      gateway.submit({ request: body, sealed }, request.headers['idempotency-key'], (placed) => {
        if (placed instanceof Problem) {
          uncommitted.release(ip, size);
          return fail(reply, placed);
        }
        if (query.wait === 'false')
          reply.send({ ...pending(reply, placed.command.digest, service), index: placed.index });
        const client = clientOf(request);
        follow(client, placed, performance.now() + settings.waitMs, (answer, index) => {
          uncommitted.release(ip, size);
          if (query.wait === 'true') queues.intake.push(client, () => answer(reply, index, query.encoding));
        });
      });
    },
  );
}
