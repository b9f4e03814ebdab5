import { expect, test } from 'vitest';
import { utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { unwrap } from '../../sdk/protocol/sealing/envelope.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { sodiumPrimitives } from '../../server/crypto/sealing.js';
import { encodeMempoolMessage } from '../../server/mempool/messages.js';
import { onChannel } from '../../server/replica/messages.js';
import { encodeSealingMessage } from '../../server/sealing/messages.js';
import { Eavesdropper } from '../../server/simulation/eavesdropper.js';

const [client, ...keys] = [9, 1, 2, 3, 4, 5, 6, 7].map((byte) => signingKey(new Uint8Array(32).fill(byte)));
/** Seven members, so three shares open an envelope. */
const cluster = {
  id: ZERO_HASH,
  sealing: 'allowed',
  limits: DEFAULT_LIMITS,
  replicas: keys.map(({ publicKey }) => ({ key: publicKey })),
};

function sealed(sequence, text) {
  const seal = new Seal(sodiumPrimitives, sealingTerms(cluster), { proposer: client.publicKey, sequence });
  const { seed, pieces } = seal.close([utf8(text)], new Uint8Array(32));
  const shares = keys.map((key, place) => seal.unbox(unwrap(pieces), place, key));
  return { command: signCommand(cluster.id, client, sequence, pieces), seed, shares };
}

const secret = sealed(1, 'secret');
const fromMempool = (message) => onChannel('mempool', encodeMempoolMessage(message));
const fromSealing = (message) => onChannel('sealing', encodeSealingMessage(message));
const answer = (bytes) =>
  fromSealing({
    kind: 'answers',
    answers: [{ position: 1, digest: secret.command.digest, kind: 'share', bytes }],
  });
const page = (evidence) => fromSealing({ kind: 'evidence', page: [{ position: 1, evidence }] });

function listen(held = 1) {
  const found = [];
  const eavesdropper = new Eavesdropper(cluster, keys.slice(0, held), {
    read: (_, requests) => found.push(...requests.map((request) => Buffer.from(request).toString())),
    shut: () => found.push('shut'),
  });
  return { eavesdropper, found };
}

test('reads a body from a client, a forward or a fetch, once each', () => {
  const { eavesdropper, found } = listen();
  const [a, b, c] = ['a', 'b', 'c'].map((text, i) => signCommand(cluster.id, client, i + 1, [utf8(text)]));
  eavesdropper.see(a);
  eavesdropper.hear(1, fromMempool({ kind: 'forward', body: b.body }));
  eavesdropper.hear(2, fromMempool({ kind: 'bodies', author: 2, bodies: [a.body, c.body] }));
  for (const garbage of [[], [1], [4, 0, 9], [200]]) eavesdropper.hear(1, Uint8Array.from(garbage));
  expect(found).toEqual(['a', 'b', 'c']);
});

test.each([
  [2, 'shut'],
  [3, 'secret'],
])('with %i keys of seven, an envelope is at once %s', (held, finding) => {
  const { eavesdropper, found } = listen(held);
  eavesdropper.see(secret.command);
  expect(found).toEqual([finding]);
});

test('opens at the share that makes f+1 with its own, past a false one, and keeps one that came before the body', () => {
  const { eavesdropper, found } = listen();
  eavesdropper.hear(4, answer(secret.shares[4]));
  eavesdropper.see(secret.command);
  eavesdropper.hear(1, answer(secret.shares[2]));
  expect(found).toEqual(['shut']);
  eavesdropper.hear(6, answer(secret.shares[6]));
  expect(found).toEqual(['shut', 'secret']);
  eavesdropper.hear(5, answer(secret.shares[5]));
  expect(found).toHaveLength(2);
});

test.each([
  ['seed', { seed: secret.seed }],
  ['share', { list: [1, 2, 3].map((place) => [place, secret.shares[place]]) }],
])('finds the envelope that evidence of the kind %s opens', (kind, evidence) => {
  const { eavesdropper, found } = listen();
  eavesdropper.see(sealed(2, 'another').command);
  eavesdropper.see(secret.command);
  eavesdropper.hear(1, page({ kind, ...evidence }));
  expect(found).toEqual(['shut', 'shut', 'secret']);
});
