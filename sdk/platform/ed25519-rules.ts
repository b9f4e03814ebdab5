// Ed25519 libraries differ on odd points, and so do versions of one library. Replicas use libsodium, which
// refuses what is refused here, and then demands [S]B = R + [k]A exactly, without the cofactor.
import { ED25519_TORSION_SUBGROUP, ed25519 } from '@noble/curves/ed25519.js';
import { sha512 } from '@noble/hashes/sha2.js';
import { concatBytes } from '@noble/hashes/utils.js';
import { equalBytes, fromHex, toHex } from '../protocol/bytes.js';

const { Point } = ed25519;
const numberAt = (bytes: Uint8Array): bigint => BigInt(`0x${toHex(Uint8Array.from(bytes).reverse())}`);
/** The top bit is the sign of x. */
const yOf = (point: Uint8Array): bigint => BigInt.asUintN(255, numberAt(point));
const SMALL_ORDER = new Set(ED25519_TORSION_SUBGROUP.map((point) => yOf(fromHex(point))));

/** Judged by y alone, which is cheap. Bytes that are no point at all fail the equation. */
function isCanonicalAndLarge(point: Uint8Array): boolean {
  const y = yOf(point);
  return y < Point.Fp.ORDER && !SMALL_ORDER.has(y);
}

export function isUsableKey(key: Uint8Array): boolean {
  return key.length === 32 && isCanonicalAndLarge(key) && ed25519.utils.isValidPublicKey(key, false);
}

export function isWellFormed(signature: Uint8Array): boolean {
  if (signature.length !== 64) return false;
  return isCanonicalAndLarge(signature.subarray(0, 32)) && numberAt(signature.subarray(32)) < Point.Fn.ORDER;
}

/** For a usable key and a well-formed signature. @noble's own `verify` multiplies by the cofactor. */
export function meetsEquation(key: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  const [r, s] = [signature.subarray(0, 32), numberAt(signature.subarray(32))];
  const k = numberAt(sha512(concatBytes(r, key, message))) % Point.Fn.ORDER;
  return equalBytes(
    Point.BASE.multiplyUnsafe(s).subtract(Point.fromBytes(key).multiplyUnsafe(k)).toBytes(),
    r,
  );
}
