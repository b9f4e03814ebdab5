// A faulty replica that adds well-formed variants of the messages that it sends or hears, with extreme fields and
// valid signatures of its own. Random bytes would hardly get past the decoder.
import { sha256, utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { buildBlock, voteStatement } from '../../server/consensus/hotstuff/block.js';
import { timeoutStatement } from '../../server/consensus/hotstuff/timeout.js';
import { buildLog } from '../../server/mempool/log.js';
import { snapshotStatement } from '../../server/snapshots/format.js';
import { write } from './wire.js';

const LARGEST = Number.MAX_SAFE_INTEGER;
const MESSAGES_FUZZED = 1500;
const KEPT_FOR_A_FIELD = 30;

const isRecord = (value) => typeof value === 'object' && value !== null && !(value instanceof Uint8Array);

/** Changes fields at random, to edge values or to what a field of that name held in another message. */
function createMutator(random, replicas) {
  const pick = (list) => list[random.below(list.length)];
  const seen = new Map();
  const childName = (parent, name, key) => (Array.isArray(parent) ? `${name}[]` : key);

  function remember(value, name) {
    if (isRecord(value))
      for (const [key, child] of Object.entries(value)) remember(child, childName(value, name, key));
    const kept = seen.get(name) ?? [];
    kept[kept.length < KEPT_FOR_A_FIELD ? kept.length : random.below(KEPT_FOR_A_FIELD)] = value;
    seen.set(name, kept);
  }

  function edgeOf(value, name) {
    if (name === 'author' || name === 'replica') return random.below(replicas);
    if (typeof value === 'number')
      return pick([
        0,
        1,
        Math.max(0, value - 1),
        value + 1,
        value + 2,
        2 ** 31,
        2 ** 32 - 1,
        LARGEST - 1,
        LARGEST,
      ]);
    if (typeof value === 'string') return pick([ZERO_HASH, sha256(utf8(String(random.next())))]);
    if (value instanceof Uint8Array)
      return pick([value.subarray(0, 0), value.subarray(1), Buffer.concat([value, value])]);
    return typeof value === 'boolean' ? !value : value;
  }

  function mutate(value, name, chance) {
    if (name === 'type' || name === 'kind') return value;
    if (seen.has(name) && random.next() < chance / 2) return pick(seen.get(name));
    if (!isRecord(value)) return random.next() < chance ? edgeOf(value, name) : value;
    const children = Object.entries(value).map(([key, child]) => [
      key,
      mutate(child, childName(value, name, key), chance),
    ]);
    if (!Array.isArray(value)) return Object.fromEntries(children);
    const items = children.map(([, item]) => item);
    return random.next() < 2 * chance
      ? pick([[], [...items, ...items], items.toReversed(), items.slice(1)])
      : items;
  }

  return { pick, remember, mutate };
}

export function fuzz({ self, replicas, random, sendBytes, signLog, signBlock, key, cluster, certificates }) {
  const { pick, remember, mutate } = createMutator(random, replicas);
  const signAgain = {
    'mempool/pre-order'({ proposal }) {
      const log = buildLog({ ...proposal.log, author: self }, proposal.log.previous, proposal.log.entries);
      return { proposal: { log, share: signLog(log) } };
    },
    'engine/proposal'({ proposal }) {
      const block = buildBlock({ ...proposal.block, author: self }, proposal.block.payload);
      return { proposal: { ...proposal, block, share: signBlock(block) } };
    },
    'engine/vote': ({ ballot }) => ({ share: certificates.share(voteStatement(cluster.epochId, ballot)) }),
    'engine/timeout': ({ round, progress }) => ({
      signature: key.sign(timeoutStatement(cluster.epochId, round, progress.qc.round)),
    }),
    'checkpoints/signed'({ checkpoint }) {
      const signature = key.sign(checkpointStatement(cluster.id, checkpoint));
      return { checkpoint: { ...checkpoint, signatures: [{ replica: self, signature }] } };
    },
    'snapshots/offer'({ offer }) {
      const snapshots = offer.snapshots.map((name) => ({
        ...name,
        signatures: [{ place: self, signature: key.sign(snapshotStatement(cluster.epochId, name)) }],
      }));
      return random.next() < 0.5 ? { offer: { ...offer, snapshots } } : {};
    },
  };
  // The requests that a quiet run would never show it.
  const heard = [
    { type: 'replica/recover', nonce: ZERO_HASH },
    { type: 'replica/nudge' },
    { type: 'engine/fetch-blocks', fromHeight: 1, wanted: undefined },
    { type: 'mempool/fetch-logs', from: { author: 0, number: 1 } },
    { type: 'checkpoints/fetch-signatures', first: 1 },
    { type: 'sealing/fetch', first: 1 },
  ];
  const requests = [...heard];

  /** Not every variant has an encoding. */
  function variantOf(message) {
    try {
      const mutated = mutate(message, '', pick([0.01, 0.05, 0.15]));
      const variant = { ...mutated, ...signAgain[mutated.type]?.(mutated) };
      return { variant, bytes: write(variant) };
    } catch {
      return {};
    }
  }

  function sendVariant(message) {
    const { bytes } = variantOf(message);
    if (bytes) sendBytes((self + 1 + random.below(replicas - 1)) % replicas, bytes);
  }

  /** What a joiner and its sources might say of a snapshot on offer. */
  function talkOf({ manifest }) {
    const part = pick(['manifest', 'chunk', 'logs', 'bodies']);
    const piece = { part, author: random.below(replicas), index: random.below(4) };
    return pick([
      { type: 'snapshots/fetch', manifest, piece },
      { type: 'snapshots/piece', manifest, piece, items: [utf8(manifest), utf8(part)] },
      { type: 'snapshots/challenge', nonce: manifest },
      { type: 'snapshots/newest', nonce: manifest, epochId: cluster.epochId },
    ]);
  }

  function spray(message) {
    if (message.type === 'unknown' || heard.length > MESSAGES_FUZZED) return;
    if (random.next() < 0.3) remember(message, '');
    heard.push(message);
    for (const base of [message, pick(random.next() < 0.2 ? requests : heard)])
      if (random.next() < 0.45) sendVariant(base);
  }

  return {
    incoming(message) {
      spray(message);
      return true;
    },
    outgoing(message) {
      spray(message);
      return message;
    },
    aboutSnapshots(message) {
      remember(message, '');
      const bases = [message, ...(message.offer?.snapshots.map(talkOf) ?? [])];
      return [message, ...bases.flatMap((base) => variantOf(base).variant ?? [])];
    },
  };
}
