import type { Terms } from '../../sdk/protocol/cluster.js';
import { type Epoch, placeOf } from '../../sdk/protocol/epochs/epoch.js';
import { LEARNER } from '../context/context.js';
import type { CertificateScheme } from '../crypto/certificates.js';
import type { SigningKey } from '../crypto/ed25519.js';
import type { CommandRunner } from '../execution/ports.js';

/** Who a replica is under some terms. */
export interface Seat {
  /** Its place in the member list, or LEARNER. */
  self: number;
  key: SigningKey;
}

/** What the operator has given a replica. More may come while it runs. */
export interface Equipment {
  /** At least one. It holds two while it changes its key. */
  readonly keys: readonly SigningKey[];
  /** Says what is missing to run under these terms: the application's code, or a threshold share. */
  lacks(terms: Terms, seat: Seat): string | undefined;
  /** Only called if nothing is missing. A learner's certificates only verify. */
  fit(epoch: Epoch, seat: Seat): { certificates: CertificateScheme; runner: CommandRunner | undefined };
}

export function seatIn(terms: Terms, { keys }: Equipment): Seat {
  const key = keys.find(({ publicKey }) => placeOf(terms, publicKey) >= 0);
  return key ? { self: placeOf(terms, key.publicKey), key } : { self: LEARNER, key: keys[0] as SigningKey };
}
