import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { VerifiedCache } from '../../server/crypto/verified-cache.js';

const knows = (cache, ...signed) => cache.check(...signed, () => false);

test.each([0, 99, -1])('only the very bytes that signer %i passed with are remembered', (signer) => {
  const cache = new VerifiedCache();
  const [statement, signature] = [randomBytes(135), randomBytes(96)];
  expect(knows(cache, signer, statement, signature)).toBe(false);
  expect(knows(cache, signer, statement, signature)).toBe(false);
  expect(cache.check(signer, statement, signature, () => true)).toBe(true);
  expect(knows(cache, signer, Buffer.from(statement), Buffer.from(signature))).toBe(true);

  for (const other of [signer + 1, signer + 256])
    expect(knows(cache, other, statement, signature)).toBe(false);
  expect(knows(cache, signer, statement.subarray(0, -1), signature)).toBe(false);
  expect(knows(cache, signer, statement, signature.subarray(0, -1))).toBe(false);
  for (const bytes of [statement, signature]) {
    for (const at of bytes.keys()) {
      bytes[at] ^= 1;
      expect(knows(cache, signer, statement, signature)).toBe(false);
      bytes[at] ^= 1;
    }
  }
});

test('the oldest are forgotten, and one too long for a slot harms no other', () => {
  const cache = new VerifiedCache();
  const signed = Array.from({ length: 5000 }, (_, i) => {
    const signature = Buffer.alloc(64);
    signature.writeUInt32LE(i, 8);
    return [1, randomBytes(32), signature];
  });
  for (const one of signed) cache.trust(...one);
  cache.trust(1, randomBytes(1000), Buffer.alloc(64, 255));
  expect(signed.map((one) => knows(cache, ...one))).toEqual(signed.map((_, i) => i >= 5000 - 4096));
});
