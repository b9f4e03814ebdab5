// The paper's certificate: one BLS12-381 signature under the group key, whatever the cluster's size.
// The ciphersuite is BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_.
import { createRequire } from 'node:module';
import type * as Blst from '@chainsafe/blst';
import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { quorumSize, type Terms } from '../../sdk/protocol/cluster.js';
import { FormatError, PhalanxError } from '../../sdk/protocol/errors.js';
import type { CertificateScheme, CertificateVerifier } from './certificates.js';
import { allExcept, weightOf } from './threshold-sharing.js';
import { VerifiedCache } from './verified-cache.js';

const SIGNATURE_BYTES = 96;
/** In a compressed point, the bit of the first byte that chooses between y and -y. */
const SIGN_BIT = 0x20;
/** Stands for the group in the cache of verified signatures. */
const GROUP = -1;

/** Loaded on first use, so that other clusters run where the addon does not. */
function loadBlst(): typeof Blst {
  try {
    return createRequire(import.meta.url)('@chainsafe/blst');
  } catch (cause) {
    const message = `threshold certificates need @chainsafe/blst, which does not load on ${process.platform}-${process.arch}`;
    const remedy = 'Install Phalanx with its optional dependencies, on a platform that blst supports.';
    throw new PhalanxError('bls-unavailable', message, { remedy, cause });
  }
}

export class ThresholdVerifier implements CertificateVerifier {
  protected readonly blst = loadBlst();
  protected readonly verified = new VerifiedCache();
  protected readonly shareKeys: Blst.PublicKey[];
  private readonly groupKey: Blst.PublicKey;

  constructor(cluster: Terms) {
    this.groupKey = this.parseKey(cluster.groupKey, 'groupKey');
    this.shareKeys = cluster.replicas.map(({ shareKey }, i) =>
      this.parseKey(shareKey, `replicas[${i}].shareKey`),
    );
  }

  verifyShare(replica: number, statement: Uint8Array, share: Uint8Array): boolean {
    const key = this.shareKeys[replica];
    return key !== undefined && this.check(replica, key, statement, share);
  }

  verify(statement: Uint8Array, certificate: Uint8Array): boolean {
    return this.check(GROUP, this.groupKey, statement, certificate);
  }

  signers(): undefined {
    return undefined;
  }

  shareIn(): undefined {
    return undefined;
  }

  private check(signer: number, key: Blst.PublicKey, statement: Uint8Array, bytes: Uint8Array): boolean {
    // blst would also take the uncompressed form, which would give one signature two spellings.
    if (bytes.length !== SIGNATURE_BYTES) return false;
    return this.verified.check(signer, statement, bytes, () => {
      try {
        return this.blst.verify(statement, key, this.blst.Signature.fromBytes(bytes, true, true));
      } catch {
        return false;
      }
    });
  }

  private parseKey(key: Hex | undefined, field: string): Blst.PublicKey {
    try {
      return this.blst.PublicKey.fromBytes(fromHex(key ?? ''), true);
    } catch (cause) {
      throw new FormatError(`cluster file: ${field}: expected a BLS12-381 public key`, { cause });
    }
  }
}

export class ThresholdScheme extends ThresholdVerifier implements CertificateScheme {
  private readonly secret: Blst.SecretKey;

  constructor(
    cluster: Terms,
    private readonly self: number,
    secret: Uint8Array | undefined,
  ) {
    super(cluster);
    const key = this.parseSecret(secret);
    if (!key || toHex(key.toPublicKey().toBytes()) !== cluster.replicas[self]?.shareKey) {
      const found = secret ? 'is not the one' : 'is missing, and the cluster needs the one';
      throw new PhalanxError('wrong-share', `the threshold share ${found} dealt to replica ${self}`, {
        remedy: 'Use the key file that `phalanx init` wrote for this replica.',
      });
    }
    this.secret = key;
  }

  share(statement: Uint8Array): Uint8Array {
    return this.verified.trust(this.self, statement, this.secret.sign(statement).toBytes());
  }

  /** blst's binding adds points and cannot multiply them, so the weighted sum is made by doubling and adding. */
  combine(statement: Uint8Array, shares: ReadonlyMap<number, Uint8Array>): Uint8Array {
    const absent = allExcept(this.shareKeys.length, (replica) => shares.has(replica));
    const terms = [...shares].map(([replica, share]) => {
      const weight = weightOf(replica, absent);
      const bytes = Uint8Array.from(share, (byte, at) => (at === 0 && weight < 0n ? byte ^ SIGN_BIT : byte));
      return { point: this.blst.Signature.fromBytes(bytes), weight: weight < 0n ? -weight : weight };
    });
    const bits = Math.max(...terms.map(({ weight }) => weight.toString(2).length));
    let doubled: Blst.Signature[] = [];
    const step = (bit: number): Blst.Signature => {
      const points = terms.filter(({ weight }) => (weight >> BigInt(bit)) & 1n).map(({ point }) => point);
      return this.blst.aggregateSignatures([...doubled, ...points]);
    };
    for (let bit = bits - 1; bit > 0; bit--) {
      const sum = step(bit);
      doubled = [sum, sum];
    }
    const certificate = step(0).toBytes();
    // The shares are in the cache, and a quorum of good ones needs no pairing to show that their sum is good.
    const isSound =
      shares.size === quorumSize(this.shareKeys.length) &&
      [...shares].every(([replica, share]) => this.verifyShare(replica, statement, share));
    return isSound ? this.verified.trust(GROUP, statement, certificate) : certificate;
  }

  private parseSecret(secret: Uint8Array | undefined): Blst.SecretKey | undefined {
    try {
      return secret && this.blst.SecretKey.fromBytes(secret);
    } catch {
      return undefined;
    }
  }
}
