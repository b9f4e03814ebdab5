// Envelopes that a faulty client can make, built with the model. None of them may open.
import { fromHex } from '../../sdk/protocol/bytes.js';
import { join, pack, Seal, xor } from './model.js';
import { sodium } from './model-primitives.js';

const termsByCluster = new WeakMap();

export function modelTerms(cluster) {
  const { id, replicas, limits } = cluster;
  if (!termsByCluster.has(cluster))
    termsByCluster.set(cluster, {
      id: fromHex(id),
      epoch: cluster.epoch ?? 0,
      keys: replicas.map(({ key }) => fromHex(key)),
      limits,
    });
  return termsByCluster.get(cluster);
}

export const modelSlot = ({ proposer, sequence }) => ({ proposer: fromHex(proposer), sequence });

const flipped = (envelope, offsets) => envelope.map((byte, at) => (offsets.includes(at) ? byte ^ 1 : byte));
const withText = ({ seal, seed }, plain) =>
  join(seal.header(seed), sodium.encrypt(seal.derive('key', seed), plain));
const sealedWith = ({ seal, slot, requests, seed }, terms, other = {}) =>
  new Seal(sodium, { ...seal.terms, ...terms }, { ...slot, ...other }).seal(requests, seed).envelope;

/** Each takes a good envelope, and `places`, the members that it should wrong. */
export const FORGERIES = {
  'bad boxes': ({ envelope, places }) =>
    flipped(
      envelope,
      places.map((place) => 40 + 64 * place),
    ),
  'bad checks': ({ envelope, places }) =>
    flipped(
      envelope,
      places.map((place) => 72 + 64 * place),
    ),
  /** Every share fits its check, so nobody complains, and the seed depends on whose shares are taken. */
  'two seeds'({ seal, seed, envelope, places }) {
    const { E, secretWith } = sodium.ephemeral(seal.derive('ephemeral', seed));
    const others = seal.shares(sodium.hash(seed));
    const forged = envelope.slice();
    for (const place of places) {
      const box = xor(others[place], seal.pad(place, E, secretWith(seal.terms.points[place])));
      forged.set(join(box, seal.check(place, E, others[place])), 40 + 64 * place);
    }
    return forged;
  },
  'a key of small order': ({ envelope }) => envelope.slice().fill(0, 8, 40),
  'a mauled key': ({ envelope }) => flipped(envelope, [8]),
  'a mauled text': ({ envelope }) => flipped(envelope, [envelope.length - 20]),
  'a cut text': ({ envelope }) => envelope.subarray(0, -1),
  'a cut header': ({ seal, envelope }) => envelope.subarray(0, 40 + 64 * seal.n + 15),
  'no plaintext': (good) => withText(good, new Uint8Array()),
  'no request': (good) => withText(good, pack([])),
  'a cut request': (good) => withText(good, pack([new Uint8Array(99)]).subarray(0, 50)),
  'bytes in the padding': (good) => withText(good, join(pack(good.requests), Uint8Array.of(1))),
  'too many requests': (good) =>
    withText(good, pack(Array(good.seal.terms.limits.requestsPerCommand + 1).fill(new Uint8Array()))),
  'a copy from another sequence number': (good) => sealedWith(good, {}, { sequence: good.slot.sequence + 1 }),
  'a copy from another proposer': (good) => sealedWith(good, {}, { proposer: good.seed }),
  'a copy from another cluster': (good) => sealedWith(good, { id: good.seed }),
  'a copy from another epoch, with its number changed': (good) =>
    join(good.envelope.subarray(0, 8), sealedWith(good, { epoch: good.seal.terms.epoch + 1 }).subarray(8)),
  'another epoch': (good) => sealedWith(good, { epoch: good.seal.terms.epoch + 1 }),
};

export const verdictOfForgery = (name) => (name === 'another epoch' ? 'stale' : 'void');

/** A good envelope, with all that its sender knows. */
export function goodEnvelope(cluster, { proposer, sequence }, requests, random) {
  const slot = modelSlot({ proposer, sequence });
  const seal = new Seal(sodium, modelTerms(cluster), slot);
  return { seal, slot, requests, ...seal.seal(requests, random) };
}
