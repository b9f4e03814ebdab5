// A switch: the one request of a member's command that ends an epoch.
import { equalBytes, fromHex, type Hex, utf8 } from '../bytes.js';
import { MAX_REPLICAS, quorumSize, type Terms } from '../cluster.js';
import { decode, type Reader, Writer } from '../codec.js';
import { SIGNATURE_BYTES } from '../command.js';
import { FormatError } from '../errors.js';
import { encodeResults } from '../results.js';
import { type Epoch, placeOf, type Verify } from './epoch.js';
import { approvalStatement, epochIdOf, faultOfSequel, type Plan, parsePlan, readyStatement } from './plan.js';

export const SWITCH_TAG: Uint8Array = utf8('\0phalanx/switch/v1\0');

export interface MemberSignature {
  /** In the member list of the old epoch for an approval, and of the plan for a ready. */
  place: number;
  signature: Uint8Array;
}

export interface Switch {
  /** The epoch that ends, and the one that begins. They repeat the plan, which is parsed only once it is approved. */
  previous: Hex;
  epochId: Hex;
  plan: Uint8Array;
  /** Both by rising place. */
  approvals: MemberSignature[];
  readies: MemberSignature[];
}

export const writeMemberSignatures = (writer: Writer, list: readonly MemberSignature[]): Writer =>
  writer.list(list, (out, { place, signature }) => out.u8(place).raw(signature));

export const readMemberSignatures = (reader: Reader): MemberSignature[] =>
  reader.list(MAX_REPLICAS, () => ({
    place: reader.index(MAX_REPLICAS),
    signature: reader.raw(SIGNATURE_BYTES),
  }));

export function encodeSwitch({ previous, epochId, plan, approvals, readies }: Switch): Uint8Array {
  const writer = new Writer().raw(SWITCH_TAG).hex(previous).hex(epochId).bytes(plan);
  return writeMemberSignatures(writeMemberSignatures(writer, approvals), readies).finish();
}

export function decodeSwitch(request: Uint8Array): Switch {
  return decode(request, (reader) => {
    if (!equalBytes(reader.raw(SWITCH_TAG.length), SWITCH_TAG)) throw new FormatError('it is not a switch');
    const [previous, epochId, plan] = [reader.hex(), reader.hex(), reader.bytes()];
    return {
      previous,
      epochId,
      plan,
      approvals: readMemberSignatures(reader),
      readies: readMemberSignatures(reader),
    };
  });
}

/** What the chain records of the switch that ended its epoch. */
export const resultsOfSwitch = (epochId: Hex): Uint8Array =>
  encodeResults([{ refused: false, value: fromHex(epochId) }]);

function checkSigned(
  what: string,
  list: MemberSignature[],
  terms: Terms,
  statement: Uint8Array,
  verify: Verify,
): void {
  list.forEach(({ place, signature }, i) => {
    const key = place > (list[i - 1]?.place ?? -1) ? terms.replicas[place]?.key : undefined;
    if (key === undefined || !verify(key, statement, signature))
      throw new FormatError(`the ${what} of member ${place} does not hold`);
  });
}

/** Returns the plan if a quorum of the epoch has approved it. Throws a FormatError if not. */
export function approvedPlan(change: Switch, epoch: Epoch, verify: Verify, parse = parsePlan): Plan {
  const { approvals, epochId, previous } = change;
  if (previous !== epoch.epochId)
    throw new FormatError(`the plan follows epoch ${previous}, not ${epoch.epochId}`);
  const needed = quorumSize(epoch.replicas.length);
  if (approvals.length < needed)
    throw new FormatError(`the plan needs ${needed} approvals, and has ${approvals.length}`);
  checkSigned('approval', approvals, epoch, approvalStatement(epochId, change.plan), verify);
  const plan = parse(change.plan);
  const fault = epochIdOf(plan) === epochId ? faultOfSequel(plan, epoch) : `it does not hash to ${epochId}`;
  if (fault) throw new FormatError(`the plan cannot be used: ${fault}`);
  return plan;
}

/**
 * Whether so many members are ready: a quorum, and every new key. A newcomer that had not been listening to clients
 * could be told any order.
 */
export function areEnoughReady(ready: readonly number[], terms: Terms, epoch: Epoch): boolean {
  const isAwaited = ({ key }: { key: Hex }, place: number): boolean =>
    placeOf(epoch, key) < 0 && !ready.includes(place);
  return ready.length >= quorumSize(terms.replicas.length) && !terms.replicas.some(isAwaited);
}

/** Returns the plan if the switch has all its signatures. Throws a FormatError if not. */
export function signedPlan(change: Switch, epoch: Epoch, verify: Verify, parse = parsePlan): Plan {
  const plan = approvedPlan(change, epoch, verify, parse);
  const ready = change.readies.map(({ place }) => place);
  if (!areEnoughReady(ready, plan.terms, epoch))
    throw new FormatError('too few of the new members are ready');
  checkSigned('ready', change.readies, plan.terms, readyStatement(change.epochId), verify);
  return plan;
}
