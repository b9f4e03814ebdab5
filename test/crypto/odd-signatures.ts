// Signatures with every mix of small-order, mixed-order and non-canonical points, and libsodium's verdict on each.
import { createHash } from 'node:crypto';
import { ED25519_TORSION_SUBGROUP, ed25519 } from '@noble/curves/ed25519.js';
import { bytesToNumberLE, numberToBytesLE } from '@noble/curves/utils.js';
import { fromHex, toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { verifySignature } from '../../server/crypto/ed25519.js';

const { Point } = ed25519;
const [P, ORDER] = [Point.Fp.ORDER, Point.Fn.ORDER];
const encode = (y, sign = 0n) => toHex(numberToBytesLE(y + (sign << 255n), 32));

/** Other spellings of small-order points: y + p for y, and a sign for x = 0. */
export const NON_CANONICAL = [
  encode(P),
  encode(P, 1n),
  encode(P + 1n),
  encode(P + 1n, 1n),
  encode(1n, 1n),
  encode(P - 1n, 1n),
];

/** Each is `scalar` times the base point, plus a small-order part. The last two are no point, and y + p for a large one. */
const pointsAround = (scalar) => [
  ...ED25519_TORSION_SUBGROUP.map((part) => ({
    hex: Point.BASE.multiply(scalar).add(Point.fromHex(part)).toHex(),
    scalar,
  })),
  ...[...ED25519_TORSION_SUBGROUP, ...NON_CANONICAL, encode(2n), encode(P + 3n)].map((hex) => ({
    hex,
    scalar: 0n,
  })),
];

/** All that are made of points meet the equation with the cofactor. About one in eight meets it without. */
export function oddSignatures() {
  const vectors = [];
  const add = (key, message, r, s) => {
    const signature = r + toHex(numberToBytesLE(s, 32));
    vectors.push({
      key,
      message: toHex(message),
      signature,
      isValid: verifySignature(key, message, fromHex(signature)),
    });
  };
  for (const key of pointsAround(123_456_789n)) {
    for (const r of pointsAround(987_654_321n)) {
      for (const message of [utf8('one'), utf8('two')]) {
        const hash = createHash('sha512')
          .update(fromHex(r.hex + key.hex))
          .update(message)
          .digest();
        const s = (r.scalar + bytesToNumberLE(hash) * key.scalar) % ORDER;
        add(key.hex, message, r.hex, s);
        if (vectors.at(-1).isValid)
          for (const times of [1n, 8n]) add(key.hex, message, r.hex, s + times * ORDER);
      }
    }
  }
  return vectors;
}

/** The vectors on which the SDK's `verifierOf` differs from libsodium. It also runs in a page, so it imports nothing. */
export async function disagreements(verifierOf, vectors) {
  const bytes = (hex) => Uint8Array.from(hex.match(/../g), (pair) => Number.parseInt(pair, 16));
  const differing = [];
  for (const vector of vectors) {
    const { verify, verifyNow } = verifierOf(vector.key);
    for (const check of [verify, verifyNow])
      if ((await check(bytes(vector.message), bytes(vector.signature))) !== vector.isValid)
        differing.push(vector);
  }
  return differing;
}
