// The trusted dealer of threshold keys. It sees the group's secret, and keeps nothing.
import { bls12_381 } from '@noble/curves/bls12-381.js';
import { type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { quorumSize } from '../../sdk/protocol/cluster.js';
import { allExcept, weightOf } from './threshold-sharing.js';

export interface ThresholdKeys {
  groupKey: Hex;
  /** By replica: the public `shareKey` for the cluster file, and the 32 secret bytes for that replica alone. */
  shares: { shareKey: Hex; secret: Uint8Array }[];
}

const { Fr } = bls12_381.fields;

const randomScalar = (): bigint => Fr.fromBytes(bls12_381.utils.randomSecretKey());

const publicKeyOf = (scalar: bigint): Hex =>
  toHex(bls12_381.longSignatures.getPublicKey(Fr.toBytes(scalar)).toBytes());

/** Makes a group key, and shares of which any quorum can sign for it. */
export function dealThresholdKeys(replicas: number): ThresholdKeys {
  const groupSecret = randomScalar();
  const lowerCoefficients = Array.from({ length: quorumSize(replicas) - 1 }, randomScalar);
  const shares = Array.from({ length: replicas }, (_, replica) => {
    const value = lowerCoefficients.reduce(
      (sum, coefficient) => Fr.add(Fr.mul(sum, BigInt(replica)), coefficient),
      groupSecret,
    );
    const others = allExcept(replicas, (other) => other === replica);
    const scalar = Fr.div(value, Fr.create(weightOf(replica, others)));
    return { shareKey: publicKeyOf(scalar), secret: Fr.toBytes(scalar) };
  });
  return { groupKey: publicKeyOf(groupSecret), shares };
}
