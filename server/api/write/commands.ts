// Signed commands: submitting one, and asking what became of it.

import * as z from 'zod';
import { fromBase64, fromHex } from '../../../sdk/protocol/bytes.js';
import type { Limits } from '../../../sdk/protocol/cluster.js';
import { attachSignature, buildCommand, SIGNATURE_BYTES } from '../../../sdk/protocol/command.js';
import { exceedsItems, hexField, integerField } from '../../../sdk/protocol/documents.js';
import { receiptSchema } from '../../../sdk/protocol/receipt.js';
import { contentOf } from '../../../sdk/protocol/sealing/record.js';
import { sodiumPrimitives } from '../../crypto/sealing.js';
import type { ApiContext } from '../context.js';
import { refuseWith } from '../http/body-limits.js';
import { Problem, problems } from '../http/problems.js';
import { bodyBytes, hash, type Routes } from '../http/validation.js';
import { resultFields, resultsJson, sealedField, sealedJson } from '../read/commitment-json.js';
import { clientOf } from '../scheduling/register.js';
import { refuseIfPlain } from './sealed-only.js';
import {
  asksToSeal,
  lostSlot,
  PENDING_MEANS,
  pending,
  pendingSchema,
  submitQuery,
} from './submit-answers.js';

/** One loop, because zod would make an issue for each of a million bad items. */
function requestsFault(requests: unknown[]): string | undefined {
  if (requests.length === 0) return 'expected at least one request';
  const bad = requests.findIndex(
    (text) => typeof text !== 'string' || text.length % 4 !== 0 || !/^[A-Za-z0-9+/]*={0,2}$/.test(text),
  );
  return bad < 0 ? undefined : `expected base64 with padding at index ${bad}`;
}

const commandSchema = z.strictObject({
  proposer: hash,
  sequence: integerField(1),
  requests: z
    .array(z.unknown().meta({ type: 'string', contentEncoding: 'base64' }))
    .superRefine((requests, context) => {
      const message = requestsFault(requests);
      if (message) context.addIssue({ code: 'custom', message });
    })
    .meta({ minItems: 1 }),
  signature: hexField(SIGNATURE_BYTES),
});

/** The largest command as base64, with room for indentation and for encoders that escape "/". */
const jsonBytes = ({ commandBytes, requestsPerCommand }: Limits): number =>
  Math.ceil(commandBytes * 1.5) + 16 * requestsPerCommand + 1024;

/** Parsing millions of tiny values would block the replica. A near miss goes on, to be told its exact count. */
function checkItems(body: unknown, { requestsPerCommand }: Limits): Problem | undefined {
  if (!exceedsItems(bodyBytes(body), 2 * requestsPerCommand + 64)) return undefined;
  return new Problem(
    'too-large',
    `the body has far more items than the limit of ${requestsPerCommand} requests`,
  );
}

export function registerCommands(app: Routes, context: ApiContext): void {
  const { service, settings, watcher, bodies, queues, rightOfWay } = context;
  const { cluster, core, store } = service;
  const api = cluster.replicas[service.self]?.api;

  app.post(
    '/v1/commands',
    {
      config: { queue: 'intake' },
      ...bodies.post(jsonBytes(cluster.limits), asksToSeal),
      preValidation: ({ body }, _, done) => refuseWith(done, checkItems(body, cluster.limits)),
      schema: {
        summary: 'Order a signed command',
        description: 'Reaching one honest replica is enough. A repeat gets the same position.',
        tags: ['submit'],
        querystring: submitQuery,
        body: commandSchema,
        response: {
          200: z
            .object({
              position: z.int(),
              digest: z.string(),
              ...resultFields,
              sealed: sealedField,
              receipt: receiptSchema,
            })
            .describe('Committed.'),
          202: pendingSchema.describe(PENDING_MEANS),
          ...problems(400, 403, 409, 413, 415, 429, 503),
        },
      },
    },
    async (request, reply) => {
      const { body, query } = request;
      const { requestsPerCommand } = cluster.limits;
      const count = body.requests.length;
      if (count > requestsPerCommand) {
        throw new Problem(
          'too-large',
          `the command has ${count} requests, and the limit is ${requestsPerCommand}`,
        );
      }
      const requests = (body.requests as string[]).map(fromBase64);
      const command = attachSignature(buildCommand(cluster.id, body, requests), fromHex(body.signature));
      const connection = `${request.ip}:${request.socket.remotePort}`;
      const client = clientOf(request);
      rightOfWay.lightClientSeen();
      const admission =
        refuseIfPlain(context, command) ?? (await service.submit(command, { connection, sentToAll: false }));
      if (admission.status === 'refused') throw new Problem(admission.code, admission.detail);
      if (query.wait === 'false') return pending(reply, command.digest, api);

      const outcome = await watcher.waitAs(client, command, settings.waitMs);
      await queues.intake.turnOf(client);
      if (outcome.status === 'lost') throw lostSlot(outcome.winner);
      if (outcome.status === 'pending') return pending(reply, command.digest, api);
      const { position, digest } = outcome.commitment;
      const { results, sealed } = contentOf(
        sodiumPrimitives,
        cluster,
        command,
        requests,
        outcome.commitment.results,
      );
      return {
        position,
        digest,
        ...resultsJson(results, query.encoding),
        ...sealedJson(sealed),
        receipt: outcome.receipt,
      };
    },
  );

  app.get(
    '/v1/commands/:digest',
    {
      config: { queue: 'intake' },
      schema: {
        summary: 'What became of a command',
        tags: ['submit'],
        params: z.object({ digest: hash }),
        response: {
          200: z
            .union([
              pendingSchema,
              z.object({ status: z.literal('committed'), digest: z.string(), position: z.int() }),
            ])
            .describe('Known to this replica.'),
          ...problems(400, 404),
        },
      },
    },
    ({ params: { digest } }) => {
      const position = store.commitments.positionOf(digest);
      if (position !== undefined) return { status: 'committed' as const, digest, position };
      if (core.isPending(digest)) return { status: 'pending' as const, digest };
      throw new Problem(
        'not-found',
        `this replica holds no command ${digest}: it has not arrived, lost its slot, or was held back too long`,
      );
    },
  );

  app.get(
    '/v1/proposers/:key',
    {
      config: { queue: 'intake' },
      schema: {
        summary: "A proposer's next sequence number",
        tags: ['submit'],
        params: z.object({ key: hash }),
        response: {
          200: z
            .object({
              committedSequence: z.int().describe('The last sequence number that has a position, or 0.'),
              nextSequence: z.int().describe('The first that is neither taken nor logged here.'),
              heldBack: z
                .array(z.object({ sequence: z.int(), digest: z.string() }))
                .describe('Commands that wait here for an earlier sequence number.'),
            })
            .describe('As this replica sees it.'),
          ...problems(400),
        },
      },
    },
    // After a sync, because a next sequence number that a crash takes back would leave the client with a gap.
    ({ params }) => service.transact(() => core.proposer(params.key), 'apply'),
  );
}
