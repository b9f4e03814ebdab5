// Chooses the kind of certificate that the cluster file names.
import type { Terms } from '../../sdk/protocol/cluster.js';
import type { CertificateScheme, CertificateVerifier } from './certificates.js';
import type { SigningKey } from './ed25519.js';
import { SignatureListScheme, SignatureListVerifier } from './signature-list.js';
import { ThresholdScheme, ThresholdVerifier } from './threshold.js';

export { dealThresholdKeys, type ThresholdKeys } from './dealer.js';

/** `thresholdShare` is this replica's secret from `dealThresholdKeys`, which only a BLS cluster needs. */
export function createScheme(
  cluster: Terms,
  self: number,
  key: SigningKey,
  thresholdShare?: Uint8Array,
): CertificateScheme {
  return cluster.certificates === 'bls-threshold'
    ? new ThresholdScheme(cluster, self, thresholdShare)
    : new SignatureListScheme(cluster, self, key);
}

export function createVerifier(cluster: Terms): CertificateVerifier {
  return cluster.certificates === 'bls-threshold'
    ? new ThresholdVerifier(cluster)
    : new SignatureListVerifier(cluster);
}

/** A learner only checks certificates. */
export function createLearnerScheme(cluster: Terms): CertificateScheme {
  const refuse = (): never => {
    throw new Error('a learner signs nothing');
  };
  return Object.assign(createVerifier(cluster), { share: refuse, combine: refuse });
}
