// The default certificate: a quorum of (replica, Ed25519 signature), by rising replica index.
import { quorumSize, type Terms } from '../../sdk/protocol/cluster.js';
import { Writer } from '../../sdk/protocol/codec.js';
import { SIGNATURE_BYTES } from '../../sdk/protocol/command.js';
import type { CertificateScheme, CertificateVerifier } from './certificates.js';
import { type SigningKey, verifySignature } from './ed25519.js';
import { VerifiedCache } from './verified-cache.js';

const ITEM_BYTES = 1 + SIGNATURE_BYTES;

const shareAt = (certificate: Uint8Array, index: number): Uint8Array =>
  certificate.subarray(index * ITEM_BYTES + 1, (index + 1) * ITEM_BYTES);

export class SignatureListVerifier implements CertificateVerifier {
  protected readonly verified = new VerifiedCache();

  constructor(private readonly cluster: Terms) {}

  verifyShare(replica: number, statement: Uint8Array, share: Uint8Array): boolean {
    const key = this.cluster.replicas[replica]?.key;
    if (key === undefined) return false;
    return this.verified.check(replica, statement, share, () => verifySignature(key, statement, share));
  }

  verify(statement: Uint8Array, certificate: Uint8Array): boolean {
    if (certificate.length !== quorumSize(this.cluster.replicas.length) * ITEM_BYTES) return false;
    return this.signers(certificate).every(
      (replica, i, signers) =>
        replica > (signers[i - 1] ?? -1) && this.verifyShare(replica, statement, shareAt(certificate, i)),
    );
  }

  signers(certificate: Uint8Array): number[] {
    const signers: number[] = [];
    for (let at = 0; at < certificate.length; at += ITEM_BYTES) signers.push(certificate[at] ?? 0);
    return signers;
  }

  shareIn(certificate: Uint8Array, replica: number): Uint8Array | undefined {
    const index = this.signers(certificate).indexOf(replica);
    return index < 0 ? undefined : shareAt(certificate, index);
  }
}

export class SignatureListScheme extends SignatureListVerifier implements CertificateScheme {
  constructor(
    cluster: Terms,
    private readonly self: number,
    private readonly key: SigningKey,
  ) {
    super(cluster);
  }

  share(statement: Uint8Array): Uint8Array {
    return this.verified.trust(this.self, statement, this.key.sign(statement));
  }

  combine(_statement: Uint8Array, shares: ReadonlyMap<number, Uint8Array>): Uint8Array {
    const writer = new Writer(shares.size * ITEM_BYTES);
    for (const [replica, share] of [...shares].sort(([a], [b]) => a - b)) writer.u8(replica).raw(share);
    return writer.finish();
  }
}
