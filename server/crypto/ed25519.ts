// The one Ed25519 verifier of all replicas. libsodium refuses small-order and non-canonical keys and
// signatures, on which other libraries differ.
import sodium from 'sodium-native';
import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { attachSignature, buildCommand, type Command, SIGNATURE_BYTES } from '../../sdk/protocol/command.js';
import { x25519 } from './sealing.js';

export interface SigningKey {
  readonly publicKey: Hex;
  sign(message: Uint8Array): Uint8Array;
  /** X25519 with this key's scalar. Undefined for a point of small order. */
  secretWith(point: Uint8Array): Uint8Array | undefined;
}

/** The key for a 32-byte secret seed. */
export function signingKey(seed: Uint8Array): SigningKey {
  const publicKey = Buffer.alloc(32);
  const secretKey = Buffer.alloc(64);
  sodium.crypto_sign_seed_keypair(publicKey, secretKey, seed);
  const scalar = Buffer.alloc(32);
  sodium.crypto_sign_ed25519_sk_to_curve25519(scalar, secretKey);
  return {
    publicKey: toHex(publicKey),
    secretWith: (point) => x25519(scalar, point),
    sign(message) {
      const signature = Buffer.allocUnsafe(SIGNATURE_BYTES);
      sodium.crypto_sign_detached(signature, message, secretKey);
      return signature;
    },
  };
}

export function verifySignature(publicKey: Hex, message: Uint8Array, signature: Uint8Array): boolean {
  if (signature.length !== SIGNATURE_BYTES) return false;
  return sodium.crypto_sign_verify_detached(signature, message, fromHex(publicKey));
}

export function signCommand(
  clusterId: Hex,
  key: SigningKey,
  sequence: number,
  requests: readonly Uint8Array[],
): Command {
  const command = buildCommand(clusterId, { proposer: key.publicKey, sequence }, requests);
  return attachSignature(command, key.sign(fromHex(command.digest)));
}
