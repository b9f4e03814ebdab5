// The portable twin of ed25519.ts: WebCrypto where it has Ed25519, and @noble/curves otherwise.
import { ed25519 } from '@noble/curves/ed25519.js';
import { isWellFormed, meetsEquation } from './ed25519-rules.js';
import { pkcs8 } from './pkcs8.js';
import type { Sign, Verifier } from './types.js';

const ALGORITHM = 'Ed25519';

/** Older browsers lack the algorithm, and pages served over plain HTTP lack `crypto.subtle` altogether. */
async function importKey(
  format: 'raw' | 'pkcs8',
  bytes: Uint8Array,
  usage: KeyUsage,
): Promise<CryptoKey | undefined> {
  try {
    return await crypto.subtle.importKey(format, Uint8Array.from(bytes), ALGORITHM, false, [usage]);
  } catch {
    return undefined;
  }
}

export function createVerifier(publicKey: Uint8Array): Verifier {
  const imported = importKey('raw', publicKey, 'verify');
  const verifyNow = (message: Uint8Array, signature: Uint8Array): boolean =>
    isWellFormed(signature) && meetsEquation(publicKey, message, signature);
  return {
    verifyNow,
    async verify(message, signature) {
      const key = await imported;
      if (!key) return verifyNow(message, signature);
      return crypto.subtle.verify(ALGORITHM, key, Uint8Array.from(signature), Uint8Array.from(message));
    },
  };
}

export function createSign(seed: Uint8Array): Sign {
  const imported = importKey('pkcs8', pkcs8(seed), 'sign');
  return async (message) => {
    const key = await imported;
    if (!key) return ed25519.sign(message, seed);
    return new Uint8Array(await crypto.subtle.sign(ALGORITHM, key, Uint8Array.from(message)));
  };
}
