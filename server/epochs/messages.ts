// What replicas say about epochs, and how a message says which epoch it belongs to.
import { type Hex, utf8 } from '../../sdk/protocol/bytes.js';
import { decode, Reader, Writer } from '../../sdk/protocol/codec.js';
import type { Link } from '../../sdk/protocol/epochs/link.js';
import {
  type MemberSignature,
  readMemberSignatures,
  writeMemberSignatures,
} from '../../sdk/protocol/epochs/switch.js';
import { ABOUT_EPOCHS, IN_EPOCH } from '../replica/messages.js';

export const MAX_PLANS = 16;
export const MAX_HANDED_OVER = 256;

export interface PlanReport {
  epochId: Hex;
  isApplied: boolean;
  /** The sender's own. */
  readies: MemberSignature[];
}

export interface Outlook {
  /** The last epoch whose link the sender has. */
  newest: number;
  /** The last epoch in which it has seen a decision. */
  decidedIn: number;
  plans: PlanReport[];
}

export type EpochMessage =
  /** Sent once a second. The receiver answers with the link or the plans that the sender lacks. */
  | { kind: 'outlook'; outlook: Outlook }
  /** As JSON, which is parsed only if it is the next one. */
  | { kind: 'link'; epoch: number; json: Uint8Array }
  /** A switch without its readies. */
  | { kind: 'plan'; request: Uint8Array }
  /** From a replica that has left: commands that it had accepted. */
  | { kind: 'handover'; bodies: Uint8Array[] }
  /** The answer: those that the member now holds, whose slot is taken, or that the terms refuse. */
  | { kind: 'settled'; digests: Hex[] };

const KINDS = ['outlook', 'link', 'plan', 'handover', 'settled'] as const;

export const linkMessage = (link: Link): EpochMessage => ({
  kind: 'link',
  epoch: link.epoch,
  json: utf8(JSON.stringify(link)),
});

export function encodeEpochMessage(message: EpochMessage): Uint8Array {
  const writer = new Writer().u8(ABOUT_EPOCHS).u8(KINDS.indexOf(message.kind));
  if (message.kind === 'link') writer.u32(message.epoch).bytes(message.json);
  else if (message.kind === 'plan') writer.bytes(message.request);
  else if (message.kind === 'handover') writer.list(message.bodies, (out, body) => out.bytes(body));
  else if (message.kind === 'settled') writer.list(message.digests, (out, digest) => out.hex(digest));
  else {
    const { newest, decidedIn, plans } = message.outlook;
    writer.u32(newest).u32(decidedIn);
    writer.list(plans, (out, plan) =>
      writeMemberSignatures(out.hex(plan.epochId).flag(plan.isApplied), plan.readies),
    );
  }
  return writer.finish();
}

export function decodeEpochMessage(bytes: Uint8Array): EpochMessage {
  return decode(bytes.subarray(1), (reader): EpochMessage => {
    const kind = reader.choice(KINDS);
    if (kind === 'link') return { kind, epoch: reader.u32(), json: reader.bytes() };
    if (kind === 'plan') return { kind, request: reader.bytes() };
    if (kind === 'handover') return { kind, bodies: reader.list(MAX_HANDED_OVER, () => reader.bytes()) };
    if (kind === 'settled') return { kind, digests: reader.list(MAX_HANDED_OVER, () => reader.hex()) };
    const plan = (): PlanReport => ({
      epochId: reader.hex(),
      isApplied: reader.flag(),
      readies: readMemberSignatures(reader),
    });
    return {
      kind,
      outlook: { newest: reader.u32(), decidedIn: reader.u32(), plans: reader.list(MAX_PLANS, plan) },
    };
  });
}

/** Epoch 0's messages are not wrapped, so that replicas which know no epochs understand them. */
export const inEpoch = (epoch: number, message: Uint8Array): Uint8Array =>
  epoch === 0 ? message : new Writer(message.length + 5).u8(IN_EPOCH).u32(epoch).raw(message).finish();

export function epochOf(bytes: Uint8Array): [epoch: number, message: Uint8Array] {
  if (bytes[0] !== IN_EPOCH) return [0, bytes];
  return [new Reader(bytes.subarray(1)).u32(), bytes.subarray(5)];
}
