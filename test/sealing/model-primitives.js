// The primitives of model.js.
import { createHash } from 'node:crypto';
import na from 'sodium-native';

const NONCE = Buffer.alloc(12);
function filled(length, fill) {
  const bytes = Buffer.alloc(length);
  try {
    fill(bytes);
    return bytes;
  } catch {
    return undefined;
  }
}
const x25519 = (scalar, point) => filled(32, (out) => na.crypto_scalarmult(out, scalar, point));

export const sodium = {
  hash: (...parts) => createHash('sha256').update(Buffer.concat(parts)).digest(),
  montgomeryKey: (key) => filled(32, (out) => na.crypto_sign_ed25519_pk_to_curve25519(out, key)),
  ephemeral: (e) => ({
    E: filled(32, (out) => na.crypto_scalarmult_base(out, e)),
    secretWith: (point) => x25519(e, point),
  }),
  encrypt: (key, plain) =>
    filled(plain.length + 16, (out) =>
      na.crypto_aead_chacha20poly1305_ietf_encrypt(out, plain, null, null, NONCE, key),
    ),
  decrypt: (key, cipher) =>
    filled(cipher.length - 16, (out) =>
      na.crypto_aead_chacha20poly1305_ietf_decrypt(out, null, cipher, null, NONCE, key),
    ),
  verify: (key, message, signature) =>
    signature.length === 64 && na.crypto_sign_verify_detached(signature, message, key),
};

/** A member's only secret is its 32-byte Ed25519 seed. */
export function memberKey(seed) {
  const [publicKey, secretKey] = [Buffer.alloc(32), Buffer.alloc(64)];
  na.crypto_sign_seed_keypair(publicKey, secretKey, seed);
  const scalar = filled(32, (out) => na.crypto_sign_ed25519_sk_to_curve25519(out, secretKey));
  return {
    publicKey,
    sign: (message) => filled(64, (out) => na.crypto_sign_detached(out, message, secretKey)),
    secretWith: (point) => x25519(scalar, point),
  };
}
