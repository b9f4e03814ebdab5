import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { afterEach, describe, expect, test, vi } from 'vitest';
import * as browser from '../../sdk/platform/ed25519.browser.js';
import * as node from '../../sdk/platform/ed25519.js';
import { verifierOf } from '../../sdk/signatures.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { bundleSdk } from './bundle.js';

afterEach(() => vi.unstubAllGlobals());

describe.each([
  ['node:crypto', node, globalThis.crypto],
  ['WebCrypto', browser, globalThis.crypto],
  ['@noble/curves', browser, { getRandomValues: crypto.getRandomValues.bind(crypto) }],
])('Ed25519 by %s', (_, platform, crypto) => {
  test('signs as the replicas do, accepts their signatures, and refuses any other', async () => {
    vi.stubGlobal('crypto', crypto);
    for (let i = 0; i < 8; i++) {
      const [seed, message] = [Buffer.alloc(32, i), Buffer.alloc(i * 16, i)];
      const key = signingKey(seed);
      const signature = key.sign(message);
      expect(Buffer.from(await platform.createSign(seed)(message))).toEqual(signature);
      const { verify, verifyNow } = platform.createVerifier(Buffer.from(key.publicKey, 'hex'));
      for (const check of [verify, verifyNow]) {
        expect(await check(message, signature)).toBe(true);
        expect(await check(Buffer.from('another'), signature)).toBe(false);
        for (const bad of [
          signature.with(i * 8, signature[i * 8] ^ 1),
          signature.subarray(1),
          Buffer.alloc(64, 255),
        ]) {
          expect(await check(message, bad)).toBe(false);
        }
      }
    }
  });
});

test('small-order and non-canonical keys are refused before any library sees them', () => {
  // With the neutral point as key and as R, and S = 0, the verification equation holds for every message.
  const neutral = `01${'00'.repeat(31)}`;
  const signature = Buffer.from(neutral + '00'.repeat(32), 'hex');
  for (const key of [neutral, `ee${'ff'.repeat(30)}7f`, `ec${'ff'.repeat(30)}7f`, '00'.repeat(32)]) {
    for (let i = 0; i < 8; i++) expect(verifierOf(key).verifyNow(Buffer.of(i), signature)).toBe(false);
  }
});

test('the browser bundle has no Node built-ins, and is under 60 kB gzipped', async () => {
  const bundle = await bundleSdk();
  expect(bundle).not.toMatch(/node:|\bBuffer\b|\bprocess\./);
  expect(gzipSync(bundle).length).toBeLessThan(60_000);
});

test('the SDK exports only what is meant to last', async () => {
  expect(Object.keys(await import('../../sdk/index.js')).sort()).toEqual([
    'ConnectError',
    'FormatError',
    'PhalanxError',
    'SubmitError',
    'SubscribeError',
    'VerificationError',
    'connect',
    'verifyReceipt',
  ]);
});

test("the SDK's own package.json keeps step with the whole package's", () => {
  const [whole, alone] = ['../../package.json', '../../sdk/package.json'].map((path) =>
    JSON.parse(readFileSync(new URL(path, import.meta.url), 'utf8')),
  );
  expect(whole).toMatchObject({
    version: alone.version,
    engines: alone.engines,
    dependencies: alone.dependencies,
  });
  expect(JSON.stringify(whole.browser).replaceAll('dist/sdk', 'dist')).toBe(JSON.stringify(alone.browser));
});
