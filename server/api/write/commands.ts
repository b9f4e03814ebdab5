// Signed commands: submitting one, and asking for a proposer's next sequence number.

import * as z from 'zod';
import { fromBase64, fromHex } from '../../../sdk/protocol/bytes.js';
import type { Limits } from '../../../sdk/protocol/cluster.js';
import {
  attachSignature,
  buildCommand,
  type Command,
  SIGNATURE_BYTES,
} from '../../../sdk/protocol/command.js';
import { exceedsItems, hexField, integerField } from '../../../sdk/protocol/documents.js';
import { receiptSchema } from '../../../sdk/protocol/receipt.js';
import { contentOf } from '../../../sdk/protocol/sealing/record.js';
import { sodiumPrimitives } from '../../crypto/sealing.js';
import { CommandRules, type Refusal } from '../../mempool/admission.js';
import type { ReplicaService } from '../../service/service.js';
import type { ApiContext } from '../context.js';
import { refuseWith } from '../http/body-limits.js';
import { Problem, problems } from '../http/problems.js';
import { bodyBytes, hash, type Routes } from '../http/validation.js';
import type { Outcome } from '../read/commit-watcher.js';
import { resultFields, resultsJson, sealedField, sealedJson } from '../read/commitment-json.js';

import { prunedSlot } from '../read/pruned.js';
import { waitFor } from '../scheduling/http-line.js';
import { BULK_BYTES } from '../scheduling/queues.js';
import { clientOf } from '../scheduling/register.js';

import { refuseIfPlain } from './sealed-only.js';
import { hasMissedCut, roleOf, termsAhead, whyNoMember, widest } from './standing.js';
import {
  asksToSeal,
  lostSlot,
  PENDING_MEANS,
  pending,
  pendingSchema,
  submitQuery,
} from './submit-answers.js';
import type { Waits } from './waits.js';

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
function checkItems(body: unknown, service: ReplicaService): Problem | undefined {
  const most = widest(service, (limits) => limits.requestsPerCommand);
  if (!exceedsItems(bodyBytes(body), 2 * most + 64)) return undefined;
  const { requestsPerCommand } = service.cluster.limits;
  return new Problem(
    'too-large',
    `the body has far more items than the limit of ${requestsPerCommand} requests`,
  );
}

/** The problem, if a cut has dropped a command that this replica had taken. */
function whyDropped(service: ReplicaService, command: Command): Problem | undefined {
  const { core, store } = service;
  const { digest, sequence } = command;
  // A leaver's pool is still that of the epoch which has ended.
  const isKept = core.handover
    ? store.rule.parked().some((pick) => pick.digest === digest)
    : core.isPending(digest);
  if (isKept || store.commitments.inSlot(command) || store.commitments.isPruned(command)) return undefined;
  if (hasMissedCut(service)) return undefined;
  const terms = termsAhead(service);
  const refusal = new CommandRules(terms).checkForm(command);
  const start = `the command was not ordered before epoch ${terms.epoch}, so sequence ${sequence} is free`;
  return refusal && new Problem(refusal.code, `${start}: ${refusal.detail}`);
}

/** Undefined for a repeat of a command that was taken under other terms, or before this replica left. */
function problemFor(
  service: ReplicaService,
  command: Command,
  { code, detail }: Refusal,
): Problem | undefined {
  const { core, store, cluster, epochs } = service;
  if (code === 'pruned') return prunedSlot(store, command);
  const isPruned = store.commitments.isPruned(command);
  const isKnown =
    epochs.newest.epoch > 0 &&
    (core.isPending(command.digest) || store.commitments.positionOf(command.digest) !== undefined);
  const followsTerms = ['too-large', 'proposer-not-allowed', 'sealed-only', 'retired'].includes(code);
  if (!followsTerms) return new Problem(code, detail);
  // A learner's terms may be long out of date.
  if (!isKnown && !isPruned) return whyNoMember(service) ?? new Problem(code, detail);
  const forged = new CommandRules(cluster).checkSignature(command);
  if (forged) return new Problem(forged.code, forged.detail);
  return isPruned ? prunedSlot(store, command) : whyDropped(service, command);
}

export function registerCommands(app: Routes, context: ApiContext, waits: Waits): void {
  const { service, settings, bodies, queues, rightOfWay } = context;

  app.post(
    '/v1/commands',
    {
      config: { queue: 'intake' },
      ...bodies.post(() => widest(service, jsonBytes), asksToSeal),
      preValidation: ({ body }, _, done) => refuseWith(done, checkItems(body, service)),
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
          ...problems(400, 403, 409, 410, 413, 415, 429, 503),
        },
      },
    },
    async (request, reply) => {
      const { body, query } = request;
      const requests = (body.requests as string[]).map(fromBase64);
      const command = attachSignature(
        buildCommand(service.cluster.id, body, requests),
        fromHex(body.signature),
      );
      const connection = `${request.ip}:${request.socket.remotePort}`;
      const client = clientOf(request);
      const turn = rightOfWay.book(client, command.body.length);
      const waiting = waitFor(turn, queues[command.body.length > BULK_BYTES ? 'reads' : 'intake'], client);
      if (waiting) await waiting;
      const [startMs, isNew] = [performance.now(), !service.core.isPending(command.digest)];
      const submitted =
        refuseIfPlain(context, command) ?? service.submit(command, { connection, sentToAll: false });
      turn.tookCommand(command, performance.now() - startMs, isNew);
      const admission = await submitted;
      const problem = admission.status === 'refused' && problemFor(service, command, admission);
      if (problem) throw problem;
      if (query.wait === 'false') return pending(reply, command.digest, service);

      const endMs = performance.now() + settings.waitMs;
      let outcome: Outcome | undefined;
      while (!outcome) {
        // The cut may have come in the very turn that took the command.
        const dropped = service.epochs.newest.epoch > 0 && whyDropped(service, command);
        if (dropped) throw dropped;
        outcome = await waits.until(client, command, endMs);
      }
      await queues.intake.turnOf(client);
      if (outcome.status === 'lost') throw lostSlot(outcome.winner);
      if (outcome.status === 'pruned') throw prunedSlot(service.store, command);
      if (outcome.status === 'pending') return pending(reply, command.digest, service);
      const { position, digest } = outcome.commitment;
      const { results, sealed } = contentOf(
        sodiumPrimitives,
        service.epochs.at(position),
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
          ...problems(400, 503),
        },
      },
    },
    // After a sync, because a next sequence number that a crash takes back would leave the client with a gap.
    ({ params }) => {
      if (roleOf(service) === 'leaving') throw whyNoMember(service);
      return service.transact((core) => core.proposer(params.key), 'apply');
    },
  );
}
