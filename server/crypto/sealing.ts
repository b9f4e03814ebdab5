// The primitives of sealing on replicas, from libsodium.
import sodium from 'sodium-native';
import { AEAD_TAG_BYTES } from '../../sdk/protocol/sealing/envelope.js';
import type { Primitives } from '../../sdk/protocol/sealing/types.js';

const NONCE = new Uint8Array(12);

/** sodium-native refuses by throwing. */
function unlessRefused(length: number, fill: (output: Uint8Array) => void): Uint8Array | undefined {
  const output = Buffer.allocUnsafe(length);
  try {
    fill(output);
    return output;
  } catch {
    return undefined;
  }
}

export const x25519 = (scalar: Uint8Array, point: Uint8Array): Uint8Array | undefined =>
  unlessRefused(32, (secret) => sodium.crypto_scalarmult(secret, scalar, point));

export const sodiumPrimitives: Primitives = {
  exchangeKey(scalar) {
    const publicKey = Buffer.allocUnsafe(32);
    sodium.crypto_scalarmult_base(publicKey, scalar);
    return { publicKey, secretWith: (point) => x25519(scalar, point) };
  },
  encrypt(key, plain) {
    const text = Buffer.allocUnsafe(plain.length + AEAD_TAG_BYTES);
    sodium.crypto_aead_chacha20poly1305_ietf_encrypt(text, plain, null, null, NONCE, key);
    return text;
  },
  decrypt: (key, text) =>
    unlessRefused(text.length - AEAD_TAG_BYTES, (plain) =>
      sodium.crypto_aead_chacha20poly1305_ietf_decrypt(plain, null, text, null, NONCE, key),
    ),
};
