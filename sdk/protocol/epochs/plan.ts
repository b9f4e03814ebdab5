// A plan: the members and terms that are to follow an epoch.
import * as z from 'zod/mini';
import { type Hex, sha256, utf8 } from '../bytes.js';
import { faultOfTerms, sealingOf, type Terms, termsShape, writeTerms } from '../cluster.js';
import { Writer } from '../codec.js';
import { choiceField, hexField, integerField, parseDocument } from '../documents.js';
import { FormatError } from '../errors.js';
import { ORDERED_QUERY_PREFIX } from '../results.js';
import type { Epoch } from './epoch.js';

/** The rules that members of the new epoch must know. */
export const EPOCH_PROTOCOL = 1;

/** With its signatures. That is room for about 15,000 proposers. */
export const MAX_PLAN_BYTES = 2 ** 20;

export interface Plan {
  /** The id of the epoch that it follows. */
  previous: Hex;
  nonce: Hex;
  /** The last agreed time at which it may take effect, in microseconds since 1970. */
  deadline: number;
  protocol: number;
  terms: Terms;
}

export const planSchema = z.strictObject({
  previous: hexField(32),
  nonce: hexField(32),
  deadline: integerField(0),
  protocol: choiceField(
    [EPOCH_PROTOCOL],
    `expected ${EPOCH_PROTOCOL}; a higher protocol needs a newer Phalanx`,
  ),
  terms: z.strictObject(termsShape),
});

export function parsePlan(content: unknown, source = 'plan'): Plan {
  const plan: Plan = parseDocument(planSchema, content, source);
  const fault = faultOfTerms(plan.terms);
  if (fault) throw new FormatError(`${source}: terms.${fault}`);
  return plan;
}

/** Says why a plan cannot follow an epoch, if it cannot. */
export function faultOfSequel(plan: Plan, epoch: Epoch): string | undefined {
  if (plan.previous !== epoch.epochId) return `it follows epoch ${plan.previous}, not ${epoch.epochId}`;
  // Envelopes that are on their way would reach the application as requests.
  if (sealingOf(plan.terms) === 'off' && sealingOf(epoch) !== 'off')
    return 'sealing cannot be turned off again';
  const { length } = ORDERED_QUERY_PREFIX;
  if (plan.terms.limits.requestBytes < length)
    return `requestBytes must be at least ${length}, to fit the request that fills a dropped command's slot`;
  return undefined;
}

/** The id of the epoch that a plan begins. Addresses are left out, so that they can be edited later. */
export function epochIdOf({ previous, nonce, deadline, protocol, terms }: Plan): Hex {
  const writer = new Writer().raw(utf8('phalanx/epoch/v1')).hex(previous).hex(nonce).u64(deadline);
  return sha256(writeTerms(writer.u32(protocol), terms).finish());
}

/** The same bytes however a file was laid out, because parsing puts the fields in the schema's order. */
export const planBytes = (plan: Plan): Uint8Array => utf8(JSON.stringify(parsePlan(plan)));

/** It covers the addresses too, or the member that sends the switch could point clients anywhere. */
export const approvalStatement = (epochId: Hex, plan: Uint8Array): Uint8Array =>
  new Writer().raw(utf8('phalanx/approve/v1')).hex(epochId).hex(sha256(plan)).finish();

export const readyStatement = (epochId: Hex): Uint8Array =>
  new Writer().raw(utf8('phalanx/ready/v1')).hex(epochId).finish();
