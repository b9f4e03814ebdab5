// The portable twin of primitives.ts. WebCrypto has no ChaCha20, and no X25519 outside secure contexts.
import { chacha20poly1305 } from '@noble/ciphers/chacha.js';
import { x25519 } from '@noble/curves/ed25519.js';
import type { Primitives } from './types.js';

const NONCE = new Uint8Array(12);

/** @noble refuses by throwing. */
function unlessRefused(compute: () => Uint8Array): Uint8Array | undefined {
  try {
    return compute();
  } catch {
    return undefined;
  }
}

export const primitives: Primitives = {
  exchangeKey: (scalar) => ({
    publicKey: x25519.getPublicKey(scalar),
    secretWith: (point) => unlessRefused(() => x25519.getSharedSecret(scalar, point)),
  }),
  encrypt: (key, plain) => chacha20poly1305(key, NONCE).encrypt(plain),
  decrypt: (key, text) => unlessRefused(() => chacha20poly1305(key, NONCE).decrypt(text)),
};
