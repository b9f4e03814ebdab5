// Ed25519 in Node. The "browser" field of package.json swaps this file for ed25519.browser.ts.
import { Buffer } from 'node:buffer';
import { createPrivateKey, createPublicKey, sign, verify } from 'node:crypto';
import { pkcs8 } from './pkcs8.js';
import type { Sign, Verifier } from './types.js';

export function createVerifier(publicKey: Uint8Array): Verifier {
  const x = Buffer.from(publicKey).toString('base64url');
  const key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' });
  const check = (message: Uint8Array, signature: Uint8Array): boolean =>
    verify(null, message, key, signature);
  return { verify: check, verifyNow: check };
}

export function createSign(seed: Uint8Array): Sign {
  const key = createPrivateKey({ key: Buffer.from(pkcs8(seed)), format: 'der', type: 'pkcs8' });
  return (message) => sign(null, message, key);
}
