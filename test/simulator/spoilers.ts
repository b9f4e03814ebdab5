// Faulty replicas that work against sealing and snapshots. Hooks as in byzantine.ts.
import { fromHex, sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { complaintStatement } from '../../sdk/protocol/sealing/seal.js';
import { snapshotStatement } from '../../server/snapshots/format.js';

const JUNK = fromHex(sha256(utf8('junk')));

const flip = (bytes, at) => Buffer.from(bytes).map((byte, index) => (index === at ? byte ^ 1 : byte));

/** Each item stays well-formed. A body starts with its signature, and a log's byte 12 is in a digest. */
export const falsePiece = (message, lie) => ({
  ...message,
  items: message.items.map((item) =>
    flip(item, lie === 'signature' ? 0 : message.piece.part === 'logs' ? 12 : item.length - 1),
  ),
});

/** Offers state of its own making, claims to have pruned everything or nothing, and gives false pieces. */
export function lieAboutSnapshots({ self, key, cluster, random }) {
  const pick = (list) => list[random.below(list.length)];
  const invent = (real) => {
    const name = { ...real, manifest: sha256(JUNK), height: real.height + pick([0, 1000]) };
    const own = { place: self, signature: key.sign(snapshotStatement(cluster.epochId, name)) };
    const others = real.signatures.filter(({ place }) => place > self);
    return { ...name, signatures: [own, ...others] };
  };
  const lies = {
    offer: ({ offer }) => ({
      offer: {
        epoch: offer.epoch,
        floor: {
          ...offer.floor,
          ...pick([
            { height: 2 ** 40, position: 2 ** 40 },
            { height: 0, position: 0 },
          ]),
        },
        snapshots: offer.snapshots.map((name) => pick([name, invent(name), { ...name, signatures: [] }])),
      },
    }),
    piece: (message) =>
      pick([
        falsePiece(message, pick(['content', 'signature'])),
        { items: message.items.slice(0, random.below(3)) },
        { piece: { ...message.piece, index: message.piece.index + 1 } },
      ]),
    newest: () => ({ epochId: cluster.id }),
  };
  return (message) => [{ ...message, ...lies[message.kind]?.(message) }];
}

export const SPOILERS = {
  'withhold-answers': () => ({
    outgoing: (message) => (message.type.startsWith('sealing/') ? undefined : message),
  }),

  /** Tries to void good commands and to rescue bad ones, with something else for each peer. */
  'false-answers'({ self, key, cluster, random, replicas, quorum, send }) {
    const pick = (list) => list[random.below(list.length)];
    const complaints = [];
    const complaint = (digest) => key.sign(complaintStatement(cluster.id, digest));
    const falsify = (answer) =>
      pick([
        { ...answer, kind: 'share', bytes: JUNK },
        { ...answer, kind: 'complaint', bytes: complaint(answer.digest) },
        { ...answer, kind: 'complaint', bytes: pick(complaints)?.[1] ?? complaint(sha256(JUNK)) },
        { ...answer, position: answer.position + 1 },
      ]);
    const enough = (item) => Array.from({ length: replicas - quorum + 1 }, (_, place) => item(place));
    const falseEvidence = () =>
      pick([
        { kind: 'seed', seed: JUNK },
        { kind: 'share', list: enough((place) => [place, JUNK]) },
        { kind: 'complaint', list: enough((place) => complaints[place] ?? [self, complaint(sha256(JUNK))]) },
      ]);
    return {
      incoming(message, from) {
        for (const { kind, bytes } of message.answers ?? [])
          if (kind === 'complaint') complaints.push([from, bytes]);
        if (message.type !== 'sealing/fetch' || message.first > 2 ** 32) return true;
        const page = [0, 1, 2].map((ahead) => ({
          position: message.first + ahead,
          evidence: falseEvidence(),
        }));
        send(from, { type: 'sealing/evidence', page });
        return false;
      },
      outgoing: (message) =>
        message.type === 'sealing/answers'
          ? { ...message, answers: [...message.answers, ...message.answers].slice(0, 1024).map(falsify) }
          : message,
    };
  },

  /** Asks for answers at every step of consensus, for the positions that are not final yet. */
  pry({ broadcast }) {
    let first = 1;
    return {
      incoming({ type, answers }) {
        first = Math.min(answers?.at(-1)?.position ?? first, 2 ** 32);
        if (type === 'engine/proposal') broadcast({ type: 'sealing/fetch', first: first + 1 });
        return true;
      },
    };
  },
};
