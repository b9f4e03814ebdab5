// The primitives of sealing in Node. The "browser" field of package.json swaps this file for primitives.browser.ts.
import { Buffer } from 'node:buffer';
import {
  createCipheriv,
  createDecipheriv,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  type KeyObject,
} from 'node:crypto';
import { AEAD_TAG_BYTES } from './envelope.js';
import type { Primitives } from './types.js';

const NONCE = new Uint8Array(12);
const AEAD = ['chacha20-poly1305', { authTagLength: AEAD_TAG_BYTES }] as const;
const PKCS8_PREFIX = Buffer.from('302e020100300506032b656e04220420', 'hex');

const base64url = (bytes: Uint8Array): string => Buffer.from(bytes).toString('base64url');

/** The members' points are the same objects for every command. */
const imported = new WeakMap<Uint8Array, KeyObject>();

function publicKeyOf(point: Uint8Array): KeyObject {
  const key =
    imported.get(point) ??
    createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'X25519', x: base64url(point) } });
  imported.set(point, key);
  return key;
}

/** OpenSSL takes ten times as long to read DER. A JWK must name its public half, which only some Nodes check. */
function privateKeyOf(scalar: Uint8Array): KeyObject {
  try {
    return createPrivateKey({
      format: 'jwk',
      key: { kty: 'OKP', crv: 'X25519', d: base64url(scalar), x: '' },
    });
  } catch {
    return createPrivateKey({ format: 'der', type: 'pkcs8', key: Buffer.concat([PKCS8_PREFIX, scalar]) });
  }
}

export const primitives: Primitives = {
  exchangeKey(scalar) {
    const privateKey = privateKeyOf(scalar);
    return {
      publicKey: Buffer.from(createPublicKey(privateKey).export({ format: 'jwk' }).x ?? '', 'base64url'),
      secretWith(point) {
        try {
          return diffieHellman({ privateKey, publicKey: publicKeyOf(point) });
        } catch {
          return undefined;
        }
      },
    };
  },
  encrypt(key, plain) {
    const cipher = createCipheriv(AEAD[0], key, NONCE, AEAD[1]);
    return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
  },
  decrypt(key, text) {
    const decipher = createDecipheriv(AEAD[0], key, NONCE, AEAD[1]).setAuthTag(
      text.subarray(-AEAD_TAG_BYTES),
    );
    const plain = decipher.update(text.subarray(0, -AEAD_TAG_BYTES));
    try {
      decipher.final();
      return plain;
    } catch {
      return undefined;
    }
  },
};
