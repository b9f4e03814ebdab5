import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Flights } from '../../sdk/flights.js';
import { verifyPage } from '../../sdk/page.js';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import {
  decodeClientFrame,
  decodeReplicaFrame,
  encodeClientFrame,
  encodeReplicaFrame,
} from '../../sdk/protocol/frames.js';
import { MerkleTree } from '../../sdk/protocol/merkle.js';
import { decodeReply, encodeReply } from '../../sdk/protocol/reply.js';
import { encodeResults, hashResults } from '../../sdk/protocol/results.js';
import { slotStatement } from '../../sdk/protocol/statements.js';
import { Replicas } from '../../sdk/replicas.js';
import { verifyNow } from '../../sdk/signatures.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';

const hash = (byte) => Buffer.alloc(32, byte).toString('hex');
const keys = [1, 2, 3, 4].map((byte) => signingKey(Buffer.alloc(32, byte)));
const proposer = signingKey(Buffer.alloc(32, 9));
const cluster = {
  id: hash(7),
  limits: DEFAULT_LIMITS,
  replicas: keys.map(({ publicKey }) => ({ key: publicKey, api: 'http://127.0.0.1:1' })),
};
const epochs = new Epochs(cluster, verifyNow);
const command = signCommand(cluster.id, proposer, 1, [Buffer.from('hi')]);
const results = encodeResults([{ refused: false, value: Buffer.from('ok') }]);

/** Each call has a checkpoint of its own, so that nothing is known from an earlier one. */
function history() {
  const placement = {
    position: 6,
    digest: command.digest,
    path: 'safe',
    timestamp: 1000,
    resultsHash: hashResults(results),
  };
  const previous = hash(1);
  const tree = new MerkleTree([previous, chainHash(previous, placement), randomBytes(32).toString('hex')]);
  const checkpoint = { first: 5, count: 3, root: tree.root };
  const signatures = keys.slice(0, 2).map((key) => key.sign(checkpointStatement(cluster.id, checkpoint)));
  const replies = [{ sequence: 1, bytes: encodeReply({ ...placement, previous, results }, tree.proof(1)) }];
  const commitments = [{ path: 'safe', timestamp: 1000, results, body: command.body }];
  const signed = signatures.map((signature, replica) => ({ replica, signature: signature.toString('hex') }));
  return {
    replies: signatures.map((signature) => ({ kind: 'replies', checkpoint, signature, replies })),
    page: {
      kind: 'page',
      id: 1,
      first: 6,
      previous,
      commitments,
      proof: tree.proof(1),
      checkpoint,
      signatures: signed,
    },
  };
}

const taken = keys.slice(0, 2).map((key) => ({
  kind: 'taken',
  sequence: 1,
  digest: hash(3),
  signature: key.sign(slotStatement(cluster.id, command, hash(3))),
  nextSequence: 2,
}));

/** The frame with one bit changed, unless that is no frame at all. */
function flipped(frame, at) {
  const bytes = encodeReplicaFrame(frame);
  bytes[at] ^= 1;
  try {
    return decodeReplicaFrame(bytes);
  } catch (error) {
    expect(error).toBeInstanceOf(FormatError);
    return undefined;
  }
}

/** What a client concludes of its command from one frame of each replica. */
async function conclusion(frames, senders = [...frames.keys()]) {
  const replicas = new Replicas(epochs, proposer.publicKey);
  let outcome;
  const flights = new Flights(replicas, 1, (_, { kind }) => {
    outcome = kind;
  });
  flights.add(command, [{}]);
  for (const [i, frame] of frames.entries()) if (frame) flights.received(replicas.links[senders[i]], frame);
  await new Promise(setImmediate);
  return outcome;
}

const offsets = (frame) => [...encodeReplicaFrame(frame).keys()];

describe('evidence', () => {
  test('f+1 replies prove a command, and one replica does not, however often it speaks', async () => {
    expect(await conclusion(history().replies)).toBe('committed');
    expect(await conclusion(history().replies.slice(0, 1))).toBeUndefined();
    for (const senders of [
      [0, 0],
      [0, 1],
    ])
      expect(await conclusion(Array(2).fill(history().replies[0]), senders)).toBeUndefined();
  });

  test('a change to any byte of a reply gets it rejected, even if both replies have it', async () => {
    for (const at of offsets(history().replies[0])) {
      const [first, second] = history().replies;
      expect(await conclusion([first, flipped(second, at)]), `byte ${at}`).toBeUndefined();
      expect(
        await conclusion(history().replies.map((frame) => flipped(frame, at))),
        `byte ${at} of both`,
      ).toBeUndefined();
    }
  });

  test('a slot is lost only on f+1 unchanged statements', async () => {
    expect(await conclusion(taken)).toBe('lost');
    expect(await conclusion([taken[0], taken[0]], [0, 0])).toBeUndefined();
    // The last field is the replica's next sequence, which is only ever a claim.
    for (const at of offsets(taken[1]).slice(0, -8))
      expect(await conclusion([taken[0], flipped(taken[1], at)]), `byte ${at}`).toBeUndefined();
  });

  test('a change to any byte of a page gets it rejected, or changes nothing that is yielded', async () => {
    const honest = await verifyPage(epochs, history().page, 6);
    expect(honest).toMatchObject([
      {
        position: 6,
        proposer: proposer.publicKey,
        requests: [Buffer.from('hi')],
        results: [Buffer.from('ok')],
      },
    ]);
    let harmless = 0;
    for (const at of offsets(history().page)) {
      const page = flipped(history().page, at);
      const yielded = page?.kind === 'page' && (await verifyPage(epochs, page, 6));
      if (!yielded) continue;
      expect(yielded).toEqual(honest);
      harmless++;
    }
    // The subscription's id, and the proposer's signature, which the replicas have checked.
    expect(harmless).toBe(4 + 64);
  });
});

const clientFrames = [
  { kind: 'hello', version: 1, proposer: hash(1) },
  { kind: 'commands', bodies: [command.body, command.body] },
  { kind: 'ask-position', id: 1 },
  { kind: 'query', id: 2, nonce: 'ab'.repeat(16), leastPosition: 2 ** 40, request: Buffer.from('q') },
  { kind: 'subscribe', id: 3, from: 9, credits: 4 },
  { kind: 'credit', id: 3 },
  { kind: 'unsubscribe', id: 2 ** 32 - 1 },
  { kind: 'reserve', token: 'ab'.repeat(16), heir: 'cd'.repeat(16), names: ['ef'.repeat(16)] },
  { kind: 'since', epoch: 3, epochId: hash(4) },
];
const replicaFrames = [
  { kind: 'welcome', cluster: hash(2), replica: 3, position: 4, nextSequence: 5, highestSequence: 6 },
  { kind: 'position', id: 0, position: 8 },
  history().replies[0],
  { kind: 'refused', sequence: 1, code: 'backlog-full', detail: 'é' },
  taken[0],
  {
    kind: 'answer',
    id: 1,
    result: { refused: true, value: Buffer.from('no') },
    signature: taken[0].signature,
  },
  history().page,
  { kind: 'declined', id: 1, detail: 'busy' },
  { kind: 'holders', holders: [{ name: 'ef'.repeat(16), holder: 'ab'.repeat(16) }] },
];
const wide = [0, 254, 256, 65_535].map((replica) => ({ replica, signature: 'ab'.repeat(64) }));
const laterFrames = [
  { ...replicaFrames[0], replica: 65_535 },
  { ...replicaFrames[0], replica: undefined },
  { ...history().page, signatures: wide },
  { kind: 'link', epoch: 2, json: Buffer.from('{}') },
  { kind: 'plan', request: Buffer.from('plan') },
  { kind: 'entered', epoch: 2, nextSequence: 9 },
  {
    kind: 'receipt',
    checkpoint: history().page.checkpoint,
    signatures: wide,
    sequence: 1,
    bytes: Buffer.from('r'),
  },
];

test("in version 1, a number that does not fit is never read as a first member's", () => {
  const inVersion1 = (frame) => decodeReplicaFrame(encodeReplicaFrame(frame, 1), 1);
  for (const replica of [256, 65_535, undefined])
    expect(inVersion1({ ...replicaFrames[0], replica }).replica).toBe(255);
  expect(inVersion1(laterFrames[2]).signatures).toEqual(wide.slice(0, 2));
});

const reply = decodeReply(history().replies[0].replies[0].bytes);

describe.each([
  ['client frames', clientFrames, encodeClientFrame, decodeClientFrame],
  ['replica frames', replicaFrames, encodeReplicaFrame, decodeReplicaFrame],
  [
    'replica frames of version 2',
    laterFrames,
    (frame) => encodeReplicaFrame(frame, 2),
    (bytes) => decodeReplicaFrame(bytes, 2),
  ],
  ['replies', [reply], (value) => encodeReply(value, value.proof), decodeReply],
])('%s', (_, samples, encode, decode) => {
  test('come back as they were, and not when cut short or padded', () => {
    for (const sample of samples) {
      const bytes = encode(sample);
      expect(decode(bytes)).toEqual(sample);
      expect(() => decode(Buffer.concat([bytes, Buffer.of(0)]))).toThrow(FormatError);
      for (const length of bytes.keys()) expect(() => decode(bytes.subarray(0, length))).toThrow(FormatError);
    }
  });

  test('fuzzed, decode to something that encodes again, or throw a FormatError', () => {
    const mutated = fc
      .tuple(
        fc.constantFrom(...samples),
        fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 }),
      )
      .map(([sample, edits]) => {
        const bytes = encode(sample);
        for (const [at, value] of edits) bytes[at % bytes.length] = value;
        return bytes;
      });
    const holds = (bytes) => {
      let value;
      try {
        value = decode(Buffer.from(bytes));
      } catch (error) {
        return error instanceof FormatError;
      }
      expect(decode(encode(value))).toEqual(value);
      return true;
    };
    fc.assert(fc.property(fc.oneof(mutated, fc.uint8Array({ maxLength: 80 })), holds), {
      seed: 1,
      numRuns: 3000,
    });
  });
});
