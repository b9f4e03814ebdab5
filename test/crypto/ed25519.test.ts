// Keys and signatures on which Ed25519 libraries disagree. The SDK must judge each as replicas do.
import { createHash } from 'node:crypto';
import { ED25519_TORSION_SUBGROUP, ed25519 } from '@noble/curves/ed25519.js';
import { bytesToNumberLE, numberToBytesLE } from '@noble/curves/utils.js';
import { describe, expect, test } from 'vitest';
import { fromHex, toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { memberSchema } from '../../sdk/protocol/cluster.js';
import { verifierOf } from '../../sdk/signatures.js';
import { signingKey, verifySignature } from '../../server/crypto/ed25519.js';
import { disagreements, NON_CANONICAL, oddSignatures } from './odd-signatures.js';

const { Point } = ed25519;
const ORDER = Point.Fn.ORDER;
const WEAK_KEYS = [...ED25519_TORSION_SUBGROUP, ...NON_CANONICAL];

/** (R, S) = (B, 1) needs no secret, and meets the equation wherever 8 divides the challenge. */
function forge(key) {
  const signature = Buffer.concat([Point.BASE.toBytes(), numberToBytesLE(1n, 32)]);
  for (let i = 0; ; i++) {
    const message = utf8(`message ${i}`);
    const hash = createHash('sha512')
      .update(Point.BASE.toBytes())
      .update(fromHex(key))
      .update(message)
      .digest();
    if ((bytesToNumberLE(hash) % ORDER) % 8n === 0n) return { message, signature };
  }
}

test.each(WEAK_KEYS)('a lenient verifier would accept the forgery for %s', (key) => {
  const { message, signature } = forge(key);
  expect(ed25519.verify(signature, message, fromHex(key), { zip215: true })).toBe(true);
});

describe.each([
  ["the replicas' verifier", verifySignature],
  ["the SDK's verifier", (key, message, signature) => verifierOf(key).verifyNow(message, signature)],
])('%s', (_, accepts) => {
  const key = signingKey(new Uint8Array(32).fill(7));
  const message = utf8('hello');
  const signature = key.sign(message);

  test('accepts a sound signature, which is the one that @noble/curves makes', () => {
    expect(accepts(key.publicKey, message, signature)).toBe(true);
    expect(toHex(signature)).toBe(toHex(ed25519.sign(message, new Uint8Array(32).fill(7))));
  });

  test('refuses small-order and non-canonical keys', () => {
    const accepted = WEAK_KEYS.filter((weak) => accepts(weak, forge(weak).message, forge(weak).signature));
    expect(accepted).toEqual([]);
  });

  test('refuses a second spelling of a signature, and one of another length', () => {
    const raised = numberToBytesLE(bytesToNumberLE(signature.subarray(32)) + ORDER, 32);
    const others = [
      [signature.subarray(0, 32), raised],
      [signature, Uint8Array.of(0)],
      [signature.subarray(1)],
      [],
    ];
    for (const parts of others) expect(accepts(key.publicKey, message, Buffer.concat(parts))).toBe(false);
  });
});

test('a cluster file refuses such keys, and one with a small-order part', () => {
  const isAllowed = (key) => memberSchema.shape.key.safeParse(key).success;
  const mixed = Point.BASE.add(Point.fromHex(ED25519_TORSION_SUBGROUP[1])).toHex();
  expect([Point.BASE.toHex(), mixed, ...WEAK_KEYS].filter(isAllowed)).toEqual([Point.BASE.toHex()]);
});

test('the SDK accepts exactly the odd signatures that replicas accept', async () => {
  const vectors = oddSignatures();
  // Keys with a small-order part do have valid signatures, so refusing all that is odd would not pass.
  expect(new Set(vectors.filter(({ isValid }) => isValid).map(({ key }) => key)).size).toBeGreaterThan(4);
  expect(await disagreements(verifierOf, vectors)).toEqual([]);
});
