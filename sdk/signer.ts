// The key under which a client proposes: a secret that it holds, or a signer that lives elsewhere.
import { ed25519 } from '@noble/curves/ed25519.js';
import { randomBytes } from '@noble/hashes/utils.js';
import * as z from 'zod/mini';
import { createSign } from './platform/ed25519.js';
import type { Sign } from './platform/types.js';
import { fromHex, type Hex, sha256, toHex, utf8 } from './protocol/bytes.js';
import { hexField, parseDocument } from './protocol/documents.js';
import { FormatError } from './protocol/errors.js';
import { parseKeyFile } from './protocol/key-file.js';
import { verifierOf } from './signatures.js';
import type { ConnectOptions, Signer } from './types.js';

const SECRET_BYTES = 32;

export interface ProposerKey {
  publicKey: Hex;
  /** It never throws, though its promise may reject. */
  sign: Sign;
  /** What every client with this key knows, and nobody else. A signer has none. */
  secret?: Uint8Array;
}

const publicKeyOf = (secret: Uint8Array): Hex => toHex(ed25519.getPublicKey(secret));

const fromSecret = (secret: Uint8Array): ProposerKey => ({
  publicKey: publicKeyOf(secret),
  sign: createSign(secret),
  secret: fromHex(sha256(utf8('phalanx/reservation-secret/v1'), secret)),
});

const fromKeyFile = (content: unknown): ProposerKey =>
  fromSecret(parseKeyFile(content, { source: 'key', strict: false, publicKeyOf }).seed);

/** Its signatures are checked here, because the replicas' refusal of a bad one would prove nothing. */
function fromSigner(signer: Signer): ProposerKey {
  const given = signer.publicKey instanceof Uint8Array ? toHex(signer.publicKey) : signer.publicKey;
  const { publicKey } = parseDocument(z.object({ publicKey: hexField(32) }), { publicKey: given }, 'key');
  const verifier = verifierOf(publicKey);
  return {
    publicKey,
    async sign(digest) {
      const signature = Uint8Array.from(await signer.sign(Uint8Array.from(digest)));
      if (await verifier.verify(digest, signature)) return signature;
      throw new Error(`it gave no valid Ed25519 signature by ${publicKey}`);
    },
  };
}

export function proposerKey(key: ConnectOptions['key']): ProposerKey {
  if (key === undefined) return fromSecret(randomBytes(SECRET_BYTES));
  if (key instanceof Uint8Array && key.length === SECRET_BYTES) return fromSecret(Uint8Array.from(key));
  // Other libraries keep the secret and the public key together, and as a file that would be named wrongly.
  if (key instanceof Uint8Array && key.length === 2 * SECRET_BYTES && key.some((byte) => byte > 0x7f)) {
    throw new FormatError(`key: expected a secret of ${SECRET_BYTES} bytes, found ${key.length}`, {
      remedy: 'If this is a secret followed by its public key, pass the first half.',
    });
  }
  return typeof (key as Signer | null)?.sign === 'function' ? fromSigner(key as Signer) : fromKeyFile(key);
}
