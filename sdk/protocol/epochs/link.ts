// A link: the switch that ended an epoch, with its receipt. The first file and its links lead to today's members.

import * as z from 'zod/mini';
import { fromBase64, type Hex } from '../bytes.js';
import { checkReceiptIn } from '../check-receipt.js';
import { type Member, memberSchema } from '../cluster.js';
import { decodeCommand, requestsOf } from '../command.js';
import { hexField, integerField, parseDocument } from '../documents.js';
import { FormatError, VerificationError } from '../errors.js';
import { type Receipt, receiptSchema } from '../receipt.js';
import { hashResults } from '../results.js';
import { type Epoch, placeOf, type Verify } from './epoch.js';
import type { Plan } from './plan.js';
import { planInRestart, type RestartLink, restartLinkSchema } from './restart.js';
import { decodeSwitch, resultsOfSwitch, signedPlan } from './switch.js';

export interface Link {
  /** The number and the id of the epoch that begins. */
  epoch: number;
  id: Hex;
  /** Only in a file, where names and addresses may be edited. */
  replicas?: Member[];
  /** The signed command, in base64. */
  switch: string;
  receipt: Receipt;
}

const linkShape = {
  epoch: integerField(1),
  id: hexField(32),
  switch: z.string().check(z.regex(/^[A-Za-z0-9+/]*={0,2}$/, 'expected base64')),
  receipt: receiptSchema,
};

/** As it comes from the network. It has no members, since checking a stranger's keys would take milliseconds each. */
export const linkSchema = z.strictObject(linkShape);

const editedLinkSchema = z.strictObject({ ...linkShape, replicas: z.optional(z.array(memberSchema)) });

/** What a cluster file or a replica's own disk may hold. */
export type FileLink = Link | RestartLink;

/** The schema is chosen first, so that an error names the field. */
export function parseFileLink(content: unknown, source: string): FileLink {
  const value = parseDocument(z.looseObject({}), content, source);
  return 'restart' in value
    ? parseDocument(restartLinkSchema, value, source)
    : parseDocument(editedLinkSchema, value, source);
}

function planIn(link: Link, epoch: Epoch, verify: Verify): Plan {
  const { receipt } = link;
  checkReceiptIn(epoch, receipt, verify);
  if (link.switch.length % 4 !== 0) throw new FormatError('the switch is not base64');
  const command = decodeCommand(epoch.id, fromBase64(link.switch));
  if (command.digest !== receipt.digest) throw new FormatError('the receipt is of another command');
  if (receipt.resultsHash !== hashResults(resultsOfSwitch(link.id)))
    throw new FormatError("the switch's result is not the epoch's id");
  // Anything else went to the application, which may have been led to give that very result.
  if (command.requestCount !== 1 || placeOf(epoch, command.proposer) < 0)
    throw new FormatError("the command is not a member's switch");
  const change = decodeSwitch(requestsOf(command.body)[0] as Uint8Array);
  if (change.epochId !== link.id) throw new FormatError('the switch is to another epoch');
  return signedPlan(change, epoch, verify);
}

/** Returns the plan that took effect. Throws a VerificationError unless the link ends this epoch. */
export function checkLink(link: FileLink, epoch: Epoch, verify: Verify): Plan {
  try {
    if (link.epoch !== epoch.epoch + 1) throw new FormatError(`expected epoch ${epoch.epoch + 1}`);
    const plan = 'restart' in link ? planInRestart(link, epoch, verify) : planIn(link, epoch, verify);
    const keysOf = (members: Member[]): string => members.map(({ key, shareKey }) => key + shareKey).join();
    if (link.replicas && keysOf(link.replicas) !== keysOf(plan.terms.replicas))
      throw new FormatError('only the names and addresses of its replicas may be edited');
    return plan;
  } catch (cause) {
    if (!(cause instanceof FormatError || cause instanceof VerificationError)) throw cause;
    throw new VerificationError(`the link to epoch ${link.epoch} does not hold: ${cause.message}`, { cause });
  }
}
