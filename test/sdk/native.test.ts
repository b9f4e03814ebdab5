import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as portable from '../../sdk/protocol/native.browser.js';
import * as native from '../../sdk/protocol/native.js';

test('hex of either case is written as the portable twin writes it', () => {
  const all = Buffer.from([...Array(256).keys()]).toString('hex');
  for (const hex of ['', all, all.toUpperCase()]) {
    const [ours, theirs] = [new Uint8Array(260), new Uint8Array(260)];
    native.writeHex(ours, 3, hex);
    portable.writeHex(theirs, 3, hex);
    expect(ours).toEqual(theirs);
  }
});

test('base64 is read and written as the portable twin does it', () => {
  for (const length of [0, 1, 2, 3, 256]) {
    const bytes = Uint8Array.from({ length }, (_, i) => 255 - i);
    expect(portable.toBase64(bytes)).toBe(native.toBase64(bytes));
    expect(portable.fromBase64(native.toBase64(bytes))).toEqual(bytes);
  }
  // A replica can put such spare bits into a link.
  expect([...portable.fromBase64('AB==')]).toEqual([...native.fromBase64('AB==')]);
});

test('parts of any size hash as the portable twin hashes them', () => {
  const parts = fc.array(fc.uint8Array({ maxLength: 2000, size: 'max' }), { maxLength: 4 });
  fc.assert(
    fc.property(parts, (all) => native.sha256(...all) === portable.sha256(...all)),
    { seed: 1 },
  );
});
