// The source against the model: the same bytes, and the same verdict whichever answers arrive.
import { describe, expect, test } from 'vitest';
import { fromHex, sha256, toHex, utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { decodeResults } from '../../sdk/protocol/results.js';
import { listBytes, sealedCommandBytes, unwrap } from '../../sdk/protocol/sealing/envelope.js';
import { primitives as portable } from '../../sdk/protocol/sealing/primitives.browser.js';
import { primitives as ofNode } from '../../sdk/protocol/sealing/primitives.js';
import { encodeRecord } from '../../sdk/protocol/sealing/record.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { sodiumPrimitives } from '../../server/crypto/sealing.js';
import { Opening } from '../../server/sealing/opening.js';
import { Random } from '../../server/simulation/random.js';
import { FORGERIES, goodEnvelope, modelSlot, modelTerms, verdictOfForgery } from './envelopes.js';
import * as model from './model.js';
import { memberKey, sodium } from './model-primitives.js';

const PRIMITIVES = { libsodium: sodiumPrimitives, 'node:crypto': ofNode, '@noble': portable };
const seedOf = (place) => new Uint8Array(32).fill(place);
const client = signingKey(seedOf(200));
const hex = (list) => list.map((bytes) => toHex(bytes));

function clusterOf(members, limits = {}) {
  const keys = Array.from({ length: members }, (_, place) => signingKey(seedOf(place)));
  const replicas = keys.map(({ publicKey }) => ({ key: publicKey }));
  return { id: sha256(utf8('cluster')), replicas, limits: { ...DEFAULT_LIMITS, ...limits }, keys };
}

describe.each(Object.keys(PRIMITIVES))('with %s', (name) => {
  const primitives = PRIMITIVES[name];

  test('the documented vector holds', () => {
    const terms = { ...sealingTerms(clusterOf(4)), id: ZERO_HASH, epoch: 1 };
    const seal = new Seal(primitives, terms, { proposer: ZERO_HASH, sequence: 1 });
    const { pieces } = seal.close([utf8('hi')], fromHex(ZERO_HASH));
    expect(sha256(unwrap(pieces))).toBe('032876ca73ab876989a773519d725cbfa3ee778ead4fb8fdfde3074d0e320b18');
  });

  test("envelopes equal the model's, have the size that senders expect, and open", () => {
    const random = new Random(1);
    const bytes = (length) => Uint8Array.from({ length }, () => random.below(256));
    for (const members of [4, 4, 4, 5, 7, 7, 16, 34]) {
      const cluster = clusterOf(members, { requestBytes: [300, 5000][random.below(2)] });
      const requests = Array.from({ length: 1 + random.below(40) }, () => bytes(random.below(301)));
      const slot = { proposer: client.publicKey, sequence: 1 + random.below(2 ** 40) };
      const fresh = bytes(32);
      const seal = new Seal(primitives, sealingTerms(cluster), slot);
      const { seed, pieces } = seal.close(requests, fresh);
      const expected = goodEnvelope(cluster, slot, requests, fresh);
      expect(hex([seed, ...pieces])).toEqual(
        hex([expected.seed, ...model.wrap(expected.envelope, cluster.limits)]),
      );
      expect(hex(seal.judge(unwrap(pieces), seed))).toEqual(hex(requests));
      const list = listBytes(requests.length, Buffer.concat(requests).length);
      expect(sealedCommandBytes(list, members, cluster.limits)).toBe(
        signCommand(cluster.id, client, slot.sequence, pieces).body.length,
      );
    }
  });

  test('padTo hides the size of a request', () => {
    const seal = new Seal(primitives, sealingTerms(clusterOf(4)), { proposer: ZERO_HASH, sequence: 1 });
    const sizeOf = (length, padTo) => seal.close([new Uint8Array(length)], seedOf(1), padTo).pieces[0].length;
    expect(sizeOf(1, 0)).toBeLessThan(sizeOf(900, 0));
    expect(sizeOf(1, 1000)).toBe(sizeOf(900, 1000));
  });
});

describe.each([4, 7])('among %i members', (members) => {
  const cluster = clusterOf(members, { requestsPerCommand: 8 });
  const faults = (members - 1) / 3;
  const everyone = [...cluster.keys.keys()];
  const slot = { proposer: client.publicKey, sequence: 3 };
  const good = goodEnvelope(cluster, slot, [utf8('buy'), utf8('sell')], seedOf(9));
  const random = new Random(members);

  function place(envelope) {
    const { digest } = signCommand(cluster.id, client, slot.sequence, model.wrap(envelope, cluster.limits));
    const command = { ...slot, position: 1, digest, readEnvelope: () => envelope };
    const openingAt = (self) => new Opening({ cluster, self, faults, key: cluster.keys[self] }, command);
    const twin = new model.Sealed(sodium, modelTerms(cluster), modelSlot(slot), fromHex(digest), envelope);
    return { openingAt, twin };
  }

  /** A member hears the lies of f others first, and then the honest answers in any order. */
  function decide(openingAt, answers, lie) {
    const [self, ...others] = random.shuffled(everyone);
    const opening = openingAt(self);
    opening.answer();
    for (const [index, from] of others.entries()) {
      for (const answer of index < faults ? lie(from) : [answers[from]]) opening.hear(from, answer);
      if (opening.mayConclude) opening.conclude();
    }
    return opening;
  }

  const asModelHasIt = ({ kind, seed, list }) => (seed ? { seed } : { [`${kind}s`]: list });

  test.each(Object.keys(FORGERIES))('%s: one verdict, whoever is wronged and whoever is silent', (name) => {
    const verdict = verdictOfForgery(name);
    for (const wronged of new Set([1, faults, faults + 1, members])) {
      const places = random.shuffled(everyone).slice(0, wronged);
      const { openingAt, twin } = place(FORGERIES[name]({ ...good, places }));
      expect(openingAt(0).verdict?.verdict).toBe(twin.atOnce?.kind);
      if (twin.atOnce) {
        expect(twin.atOnce.kind).toBe(verdict);
        continue;
      }
      const answers = everyone.map((self) => openingAt(self).answer());
      expect(answers.map(({ kind, bytes }) => [kind, toHex(bytes)])).toEqual(
        everyone.map((self) => {
          const [[kind, bytes]] = Object.entries(twin.answer(self, memberKey(seedOf(self))));
          return [kind, toHex(bytes)];
        }),
      );
      if (name.startsWith('a copy')) expect(answers.filter(({ kind }) => kind === 'share')).toEqual([]);
      // A faulty member knows the true shares from the sender, and may show its own although its box is bad.
      const trueShare = (from) => [
        { ...answers[from], kind: 'share', bytes: good.seal.shares(good.seed)[from] },
      ];
      for (const lie of [() => [], trueShare, (from) => [answers[from]]]) {
        const opening = decide(openingAt, answers, lie);
        expect(opening.verdict).toEqual({ verdict });
        expect(twin.verify(asModelHasIt(opening.evidence)).kind).toBe(verdict);
      }
      expect(openingAt(0).consider({ kind: 'seed', seed: good.seed })).toBe(false);
    }
  });

  const { openingAt, twin } = place(good.envelope);
  const answers = everyone.map((self) => openingAt(self).answer());
  const complaint = (from, statement = twin.statement) => ({
    ...answers[from],
    kind: 'complaint',
    bytes: cluster.keys[from].sign(statement),
  });
  const elsewhere = place(FORGERIES['a mauled key'](good)).twin.statement;
  const LIES = {
    silence: () => [],
    'a forged share': (from) => [{ ...answers[from], bytes: seedOf(77) }],
    "another's share": (from) => [answers[(from + 1) % members]],
    'a repeated share': (from) => [answers[from], answers[from]],
    'repeated complaints': (from) => Array(members).fill(complaint(from)),
    "another command's complaint": (from) => [complaint(from, elsewhere)],
  };

  test.each(Object.keys(LIES))('a good command opens against %s from f members', (name) => {
    const { verdict, evidence } = decide(openingAt, answers, LIES[name]);
    expect([verdict.verdict, toHex(verdict.seed)]).toEqual(['open', toHex(good.seed)]);
    const expected = model.resultOf(twin.verify(asModelHasIt(evidence)), utf8('inner'));
    const [{ refused, value }] = decodeResults(encodeRecord(verdict, utf8('inner')), 1);
    expect([refused, toHex(value)]).toEqual([expected.refused, toHex(expected.value)]);
  });

  test('evidence that proves nothing gives no verdict', () => {
    const listOf = (places, answer) => places.map((from) => [from, answer(from).bytes]);
    const [few, enough] = [everyone.slice(0, faults), everyone.slice(0, faults + 1)];
    const opening = openingAt(members - 1);
    for (const evidence of [
      { kind: 'seed', seed: seedOf(5) },
      { kind: 'complaint', list: listOf(few, complaint) },
      { kind: 'complaint', list: listOf([0, ...few], complaint) },
      { kind: 'complaint', list: listOf(enough, (from) => complaint(from, elsewhere)) },
      { kind: 'share', list: listOf(few, (from) => answers[from]) },
      { kind: 'share', list: listOf([0, ...few], (from) => answers[from]) },
      { kind: 'share', list: listOf(enough, () => answers[0]) },
    ]) {
      expect([opening.consider(evidence), opening.verdict]).toEqual([false, undefined]);
      expect(twin.verify(asModelHasIt(evidence))).toBeUndefined();
    }
    expect(opening.consider({ kind: 'share', list: listOf(enough, (from) => answers[from]) })).toBe(true);
    expect(opening.verdict.verdict).toBe('open');
  });
});
