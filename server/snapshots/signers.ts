// Who vouches for a snapshot that was read from a file or an API.
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { verifySignature } from '../crypto/ed25519.js';
import { snapshotStatement } from './format.js';
import type { SignedName } from './messages.js';

/** The places of the members whose signatures hold, each once. */
export function signersOf({ epochId, replicas }: Epoch, name: SignedName): number[] {
  const statement = snapshotStatement(epochId, name);
  const valid = name.signatures.filter(({ place, signature }) => {
    const key = replicas[place]?.key;
    return key !== undefined && verifySignature(key, statement, signature);
  });
  return [...new Set(valid.map(({ place }) => place))];
}

export const isVouched = (epoch: Epoch | undefined, name: SignedName): boolean =>
  epoch !== undefined && signersOf(epoch, name).length > faultsTolerated(epoch.replicas.length);
