import { bls12_381 } from '@noble/curves/bls12-381.js';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { fromHex, toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { CERTIFICATE_KINDS, quorumSize } from '../../sdk/protocol/cluster.js';
import { voteStatement } from '../../server/consensus/hotstuff/block.js';
import { createScheme, createVerifier } from '../../server/crypto/scheme.js';
import { logStatement } from '../../server/mempool/log.js';
import { makeMembers } from './members.js';

const statement = utf8('a statement');
const range = (length) => Array.from({ length }, (_, i) => i);
const flipped = (bytes, at, bit = 1) => bytes.map((byte, i) => (i === at ? byte ^ bit : byte));
const [A, B] = ['a', 'b'].map((digit) => digit.repeat(64));

describe.each(CERTIFICATE_KINDS)('%s certificates', (kind) => {
  const { cluster, schemes, sharesOf, certify } = makeMembers(kind);
  const certificate = certify(statement, [0, 1, 2]);
  // The scheme that made a certificate has it in its cache, and an outsider has not. Both must judge alike.
  const verifiers = [schemes[0], createVerifier(cluster)];
  const accepts = (signed, bytes) => verifiers.some((verifier) => verifier.verify(signed, bytes));

  test.each([4, 5, 7, 16])(
    'any quorum of %i replicas certifies, in any order, and fewer do not',
    (replicas) => {
      const members = makeMembers(kind, replicas);
      const size = quorumSize(replicas);
      const quorums = fc.shuffledSubarray(range(replicas), { minLength: size, maxLength: size });
      const property = fc.property(quorums, (signers) => {
        const verifier = createVerifier(members.cluster);
        expect(verifier.verify(statement, members.certify(statement, signers))).toBe(true);
        const tooFew = members.certify(statement, signers.slice(1));
        expect([verifier, members.schemes[0]].some((each) => each.verify(statement, tooFew))).toBe(false);
      });
      fc.assert(property, { seed: 1, numRuns: 10 });
    },
  );

  test('one signer cannot count twice', () => {
    const shares = sharesOf(statement, [0, 1]);
    expect(accepts(statement, schemes[0].combine(statement, shares.set(2, shares.get(1))))).toBe(false);
    const third = certificate.length / 3;
    const repeated = Buffer.concat([
      certificate.subarray(0, 2 * third),
      certificate.subarray(third, 2 * third),
    ]);
    expect(accepts(statement, repeated)).toBe(false);
  });

  test('a bad share is found, would spoil the certificate, and can be left out', () => {
    const stranger = makeMembers(kind).schemes[1];
    for (const bad of [
      schemes[1].share(utf8('another')),
      schemes[2].share(statement),
      stranger.share(statement),
    ]) {
      const offered = sharesOf(statement, [0, 1, 2, 3]).set(1, bad);
      const good = [...offered].filter(([replica, share]) =>
        schemes[0].verifyShare(replica, statement, share),
      );
      expect(good.map(([replica]) => replica)).toEqual([0, 2, 3]);
      expect(verifiers[1].verify(statement, schemes[0].combine(statement, new Map(good)))).toBe(true);
      offered.delete(3);
      expect(accepts(statement, schemes[0].combine(statement, offered))).toBe(false);
    }
  });

  test('a share is no certificate, and counts for no other replica', () => {
    const share = schemes[0].share(statement);
    expect(accepts(statement, share)).toBe(false);
    for (const replica of [-1, 1, 4, 255])
      expect(schemes[0].verifyShare(replica, statement, share)).toBe(false);
    expect(schemes[0].verifyShare(-1, statement, certificate)).toBe(false);
  });

  test.each([
    ['log', logStatement, { author: 1, number: 2, digest: A }],
    ['vote', voteStatement, { round: 3, height: 2, block: A, parentRound: 2, parent: A }],
  ])("a %s's certificate holds for no other field or cluster", (_, statementOf, fields) => {
    const signed = certify(statementOf(cluster.id, fields), [1, 2, 3]);
    expect(verifiers[1].verify(statementOf(cluster.id, fields), signed)).toBe(true);
    expect(accepts(statementOf(B, fields), signed)).toBe(false);
    for (const [name, value] of Object.entries(fields)) {
      const changed = { ...fields, [name]: value === A ? B : value + 1 };
      expect(accepts(statementOf(cluster.id, changed), signed), name).toBe(false);
    }
  });

  test('a change to any byte is refused', () => {
    expect(verifiers.every((verifier) => verifier.verify(statement, certificate))).toBe(true);
    for (const at of range(certificate.length))
      expect(accepts(statement, flipped(certificate, at))).toBe(false);
    for (const bit of [0x80, 0x40, 0x20])
      expect(accepts(statement, flipped(certificate, 0, bit))).toBe(false);
  });

  test('malformed bytes are refused without an exception', () => {
    const infinity = Uint8Array.of(0xc0, ...Array(95).fill(0));
    const examples = [[], certificate.subarray(1), [...certificate, 0], infinity].map((bytes) => [
      Buffer.from(bytes),
    ]);
    const lengths = fc.constantFrom(1, 64, 96, 192, 195);
    const noise = lengths.chain((length) => fc.uint8Array({ minLength: length, maxLength: length }));
    const isRefused = (bytes) => !accepts(statement, bytes) && !schemes[0].verifyShare(1, statement, bytes);
    fc.assert(fc.property(noise, isRefused), { seed: 1, numRuns: 300, examples });
  });
});

test('a list of signatures names its signers, and gives up their shares', () => {
  const { schemes, certify } = makeMembers('ed25519');
  const certificate = certify(statement, [3, 0, 2]);
  expect(schemes[1].signers(certificate)).toEqual([0, 2, 3]);
  expect(toHex(schemes[1].shareIn(certificate, 3))).toBe(toHex(schemes[3].share(statement)));
  expect(schemes[1].shareIn(certificate, 1)).toBeUndefined();
});

describe('a threshold certificate', () => {
  const { longSignatures } = bls12_381;
  const hashed = longSignatures.hash(statement, 'BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_');

  test.each([4, 34])(
    'of %i replicas is the same 96 bytes from any quorum, and @noble/curves accepts it',
    (replicas) => {
      const { cluster, certify } = makeMembers('bls-threshold', replicas);
      const certificate = certify(statement, range(replicas).slice(0, quorumSize(replicas)));
      expect(certificate).toHaveLength(96);
      expect(toHex(certify(statement, range(replicas).slice(-quorumSize(replicas))))).toBe(
        toHex(certificate),
      );
      expect(longSignatures.verify(certificate, hashed, fromHex(cluster.groupKey))).toBe(true);
    },
  );

  const { cluster, keys, dealt, certify } = makeMembers('bls-threshold');

  test('has one spelling', () => {
    const uncompressed = longSignatures.Signature.fromBytes(certify(statement, [0, 1, 2])).toBytes(false);
    expect(createVerifier(cluster).verify(statement, uncompressed)).toBe(false);
  });

  test("needs the replica's own share", () => {
    for (const secret of [undefined, dealt.shares[1].secret, new Uint8Array(32), Uint8Array.of(1)]) {
      expect(() => createScheme(cluster, 0, keys[0], secret)).toThrow(
        expect.objectContaining({ code: 'wrong-share' }),
      );
    }
  });

  test('is never checked against the identity, or bytes that are no key', () => {
    for (const groupKey of ['c0'.padEnd(96, '0'), 'f'.repeat(96)]) {
      expect(() => createVerifier({ ...cluster, groupKey })).toThrow(
        'groupKey: expected a BLS12-381 public key',
      );
    }
  });
});
