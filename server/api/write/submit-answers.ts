// What the two routes that submit have in common.

import type { FastifyReply, FastifyRequest } from 'fastify';
import * as z from 'zod';
import { soundsSealed } from '../../../sdk/option-names.js';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import { receiptSchema } from '../../../sdk/protocol/receipt.js';
import { routeUrl } from '../../../sdk/protocol/route-url.js';
import type { Commitment } from '../../execution/ports.js';
import type { ReplicaService } from '../../service/service.js';
import { membersField, Problem } from '../http/problems.js';
import { encodingField } from '../read/bytes-json.js';
import { membersOf, roleOf } from './standing.js';

z.globalRegistry.add(receiptSchema, {
  id: 'Receipt',
  description: 'Proof of one position, for anyone who has the cluster file.',
});

export const submitQuery = z.object({
  wait: z
    .enum(['true', 'false'])
    .default('true')
    .describe('With false, answer 202 once the command is on disk.'),
  encoding: encodingField,
});

export const requestQuery = submitQuery.extend({
  sealed: z
    .enum(['true', 'false'])
    .default('false')
    .describe(
      'With true, this replica seals the request, so that no other can read it before it is ordered.',
    ),
});

/** Unknown parameters are ignored, which for this one would send a secret in the open. */
export function misspeltSealed({ query }: FastifyRequest): Problem | undefined {
  const name = Object.keys(query as object).find((key) => key !== 'sealed' && soundsSealed(key));
  if (name === undefined) return undefined;
  return new Problem(
    'malformed',
    `querystring: there is no ${JSON.stringify(name)}; did you mean sealed=true?`,
  );
}

/** For a route that cannot seal, since the client has signed its bytes. */
export function asksToSeal({ query }: FastifyRequest): Problem | undefined {
  const [name] =
    Object.entries(query as object).find(([key, value]) => value !== 'false' && soundsSealed(key)) ?? [];
  if (name === undefined) return undefined;
  return new Problem(
    'malformed',
    `querystring: there is no ${JSON.stringify(name)}; a command is sealed before it is signed`,
  );
}

export const pendingSchema = z.object({
  status: z.literal('pending'),
  digest: z.string(),
  members: membersField,
});

export const PENDING_MEANS = "On this replica's disk, and not known to be committed. Ask at the Location.";

const PROXY_HEADER = /^(?:forwarded|via|x-real-ip|x-forwarded-.*)$/;

/** A proxy shows in the cluster file, in a header that it adds, in the port of Host, or by speaking HTTP/1.0. */
function mayBeProxied({ headers, raw, socket }: FastifyRequest, api = ''): boolean {
  return (
    /\/\/[^/]+\/[^/]/.test(api) ||
    !headers.host?.endsWith(`:${socket.localPort}`) ||
    raw.httpVersion === '1.0' ||
    Object.keys(headers).some((name) => PROXY_HEADER.test(name))
  );
}

type PendingJson = z.output<typeof pendingSchema>;

export function pendingJson(digest: Hex, service: ReplicaService | undefined): PendingJson {
  const members = service && roleOf(service) !== 'member' ? membersOf(service) : undefined;
  return { status: 'pending', digest, members };
}

/**
 * Only a relative Location keeps a proxy's prefix. A direct client gets the whole path, which it may also append
 * to the replica's URL. A leaver will never know the outcome, so it names a member. `phalanx proxy` has no service.
 */
export function pending(reply: FastifyReply, digest: Hex, service: ReplicaService | undefined): PendingJson {
  const json = pendingJson(digest, service);
  const member = service?.core.handover && json.members?.[0];
  const api = service?.cluster.replicas[service.self]?.api;
  const here = `${mayBeProxied(reply.request, api) ? '' : '/v1/'}commands/${digest}`;
  reply.code(202).header('location', member ? routeUrl(member, `/v1/commands/${digest}`).href : here);
  return json;
}

export const lostSlot = ({ sequence, digest, position }: Commitment): Problem =>
  new Problem(
    'slot-conflict',
    `another command of this proposer with sequence ${sequence}, ${digest}, took position ${position}`,
  );
