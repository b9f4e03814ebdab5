// A restart: after a disaster, new members go on from a position that they name. No old member vouches for it, and
// anyone could make one, so it is only ever taken from a file.
import * as z from 'zod/mini';
import { fromHex, type Hex, sha256, utf8 } from '../bytes.js';
import { type Member, memberSchema } from '../cluster.js';
import { Writer } from '../codec.js';
import { hexField, integerField } from '../documents.js';
import { FormatError } from '../errors.js';
import type { Epoch, Verify } from './epoch.js';
import { approvalStatement, epochIdOf, faultOfSequel, type Plan, planBytes, planSchema } from './plan.js';

export interface Restart {
  plan: Plan;
  /** The last position that is kept, its chain value, and the digest of the application's state after it. */
  position: number;
  chain: Hex;
  state: Hex;
}

export interface RestartLink {
  epoch: number;
  id: Hex;
  replicas?: Member[];
  restart: Restart;
  /** Of every new member, in their order. */
  signatures: Hex[];
}

export const restartSchema = z.strictObject({
  plan: planSchema,
  position: integerField(0),
  chain: hexField(32),
  state: hexField(32),
});

export const restartLinkSchema = z.strictObject({
  epoch: integerField(1),
  id: hexField(32),
  replicas: z.optional(z.array(memberSchema)),
  restart: restartSchema,
  signatures: z.array(hexField(64)),
});

export const restartIdOf = ({ plan, position, chain, state }: Restart): Hex =>
  sha256(
    new Writer()
      .raw(utf8('phalanx/restart/v1'))
      .hex(epochIdOf(plan))
      .u64(position)
      .hex(chain)
      .hex(state)
      .finish(),
  );

export const restartStatement = (restart: Restart): Uint8Array =>
  approvalStatement(restartIdOf(restart), planBytes(restart.plan));

/** Says why a restart cannot follow an epoch, if it cannot. */
export function faultOfRestart({ plan, position }: Restart, epoch: Epoch): string | undefined {
  if (position < epoch.after) return `position ${position} is before epoch ${epoch.epoch}`;
  // The old cluster must be able neither to go on nor to sign for the new.
  for (let past: Epoch | undefined = epoch; past; past = past.previous) {
    const kept = past.replicas.find(({ key }) => plan.terms.replicas.some((member) => member.key === key));
    if (kept) return `every member needs a new key, and ${kept.key} is an old one`;
  }
  return faultOfSequel(plan, epoch);
}

/** Returns the plan, or throws a FormatError. */
export function planInRestart({ id, restart, signatures }: RestartLink, epoch: Epoch, verify: Verify): Plan {
  const fault = restartIdOf(restart) === id ? faultOfRestart(restart, epoch) : `it does not hash to ${id}`;
  if (fault) throw new FormatError(fault);
  const statement = restartStatement(restart);
  const { replicas } = restart.plan.terms;
  if (
    signatures.length !== replicas.length ||
    !replicas.every(({ key }, i) => verify(key, statement, fromHex(signatures[i] ?? '')))
  )
    throw new FormatError('it needs the signature of every new member');
  return restart.plan;
}
