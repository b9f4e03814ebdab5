// What one client can send to slow a replica down. Each attack runs against one replica, until its process ends.

import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Agent, request as httpRequest } from 'node:http';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { WebSocket } from 'ws';
import { toHex } from '../../dist/sdk/protocol/bytes.js';
import { signatureOf } from '../../dist/sdk/protocol/command.js';
import { decodeReplicaFrame, encodeClientFrame } from '../../dist/sdk/protocol/frames.js';
import { Seal, sealingTerms } from '../../dist/sdk/protocol/sealing/seal.js';
import { signCommand, signingKey } from '../../dist/server/crypto/ed25519.js';
import { sodiumPrimitives } from '../../dist/server/crypto/sealing.js';

const MIB = 2 ** 20;
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
export const newKey = () => signingKey(randomBytes(32));
export const commandsFrame = (bodies) => encodeClientFrame({ kind: 'commands', bodies });

export const sealedFor = (cluster, slot, requests = [Buffer.of(1)]) =>
  new Seal(sodiumPrimitives, sealingTerms(cluster), slot).close(requests, randomBytes(32)).pieces;
const BATCH = times(200, () => Buffer.alloc(128));
export const EMPTY_REQUESTS = times(4096, () => Buffer.alloc(0));

/** The honest client is at 127.0.0.1. Linux has every address of 127/8, and macOS needs an alias for this one. */
export const OWN_ADDRESS = '127.0.0.2';

export async function openSocket(api, proposer, onFrame = undefined, localAddress = undefined) {
  const socket = new WebSocket(`${api.replace('http', 'ws')}/v1/client`, { localAddress }).on(
    'error',
    () => {},
  );
  await once(socket, 'open');
  socket.send(encodeClientFrame({ kind: 'hello', version: 1, proposer }));
  await once(socket, 'message');
  return socket.on('message', (bytes) => onFrame?.(decodeReplicaFrame(bytes)));
}

/** Sends as fast as the replica reads. The pause keeps the attacker from taking the replicas' processor itself. */
async function pour(socket, next) {
  while (socket.readyState === WebSocket.OPEN) {
    while (socket.readyState === WebSocket.OPEN && socket.bufferedAmount === 0) socket.send(next());
    await sleep(5);
  }
}

const pourOn = (count, api, proposer, frame) =>
  times(count, async () => pour(await openSocket(api, proposer), () => frame));

const request = (method, path, body = Buffer.alloc(0), headers = '') =>
  Buffer.concat([
    Buffer.from(`${method} ${path} HTTP/1.1\r\nhost: x\r\n${headers}content-length: ${body.length}\r\n\r\n`),
    body,
  ]);

/** On so many connections, sends the bytes again whenever an answer begins to come, or without waiting at all. */
function hammer(api, connections, bytes, { pipelined = false } = {}) {
  const open = () => {
    const socket = connect(Number(new URL(api).port), '127.0.0.1');
    const write = () => {
      while (socket.write(bytes) && pipelined);
    };
    socket
      .on('connect', write)
      .on('error', () => {})
      .on('close', () => setTimeout(open, 10));
    if (pipelined) socket.on('drain', write).resume();
    else socket.on('data', (chunk) => chunk.subarray(0, 5).toString() === 'HTTP/' && write());
  };
  times(connections, open);
}

const forged = (id, key, requests) => signCommand(id, key, 1, requests).body.fill(1, 8, 16);

/** `history` has commands of one proposer from many large checkpoints, and the position of a very large command. */
export const CLIENT_ATTACKS = {
  replays: ({ api, history }) =>
    pourOn(
      4,
      api,
      history.proposer,
      commandsFrame(times(128, (i) => history.bodies[i % history.bodies.length])),
    ),
  forgeries({ api, id }) {
    const key = newKey();
    pourOn(4, api, key.publicKey, commandsFrame(times(128, (i) => forged(id, key, [Buffer.of(i)]))));
  },
  'large-forgeries'({ api, id }) {
    const key = newKey();
    pourOn(
      4,
      api,
      key.publicKey,
      commandsFrame([
        forged(
          id,
          key,
          times(3, () => Buffer.alloc(MIB)),
        ),
      ]),
    );
  },
  'behind-a-gap'({ api, id, shared }) {
    const key = newKey();
    shared.frame ??= times(8, (k) =>
      commandsFrame(times(128, (i) => signCommand(id, key, 2 + 128 * k + i, [Buffer.of(1)]).body)),
    );
    shared.key ??= key.publicKey;
    let sent = 0;
    times(4, async () => pour(await openSocket(api, shared.key), () => shared.frame[sent++ % 8]));
  },
  'tiny-frames': ({ api }) =>
    pourOn(4, api, newKey().publicKey, encodeClientFrame({ kind: 'credit', id: 1 })),
  'following-a-proposer': async ({ api, probe }) => {
    for (let i = 0; i < 250; i++) await openSocket(api, probe);
  },
  'pipelined-requests': ({ api }) =>
    hammer(api, 4, Buffer.concat(times(1000, () => request('GET', '/nothing'))), { pipelined: true }),
  'large-pages': ({ api, history }) => hammer(api, 16, request('GET', `/v1/commitments/${history.large}`)),
  'old-receipts'({ api, history }) {
    for (const position of history.positions)
      hammer(api, 1, request('GET', `/v1/commitments/${position}/receipt`));
  },
  explanations({ api, history }) {
    for (const position of history.positions)
      hammer(api, 1, request('GET', `/v1/commitments/${position}/explanation`));
  },
  'gzip-bombs': ({ api }) =>
    hammer(
      api,
      16,
      request('POST', '/v1/commands', gzipSync(Buffer.alloc(8 * MIB, 32)), 'content-encoding: gzip\r\n'),
    ),
  'valid-requests': ({ api }) => hammer(api, 128, request('POST', '/v1/requests', randomBytes(128))),
  'valid-commands': (target) => floodWithValid(target, () => [Buffer.of(1)]),
  'valid-batches': (target) => floodWithValid(target, () => BATCH),
  'valid-empty-requests': (target) => floodWithValid(target, () => EMPTY_REQUESTS),
  'valid-sealed-commands': (target) => floodWithValid(target, (slot) => sealedFor(target.cluster, slot)),
  '8-keys': (target) => spreadOverKeys(target, { keys: 8, inFlight: 256 }),
  '64-keys': (target) => spreadOverKeys(target, { keys: 64, inFlight: 32 }),
  '16-keys-of-batches': (target) => spreadOverKeys(target, { keys: 16, inFlight: 16, requests: BATCH }),
  '16-keys-to-one-replica-each': (target) => spreadOverKeys(target, { keys: 16, inFlight: 64, toOne: true }),
  '256-light-keys': (target) => spreadOverKeys(target, { keys: 256, inFlight: 2, from: OWN_ADDRESS }),
  '256-light-keys-at-one-address': (target) => spreadOverKeys(target, { keys: 256, inFlight: 2 }),
  '256-keys-over-http': (target) => postCommands(target, 256, OWN_ADDRESS),
  '256-keys-over-http-at-one-address': (target) => postCommands(target, 256),
};

/** Each key has sockets of its own, and keeps so many valid commands on their way. */
export function spreadOverKeys(
  { apis, id, shared },
  { keys, inFlight, requests = [Buffer.of(1)], toOne, from },
) {
  if (shared.isSpread) return;
  shared.isSpread = true;
  times(keys, async (index) => {
    const key = newKey();
    let [sequence, sockets] = [0, []];
    const fill = (answered) => {
      const bodies = [];
      while (sequence < answered + inFlight) bodies.push(signCommand(id, key, ++sequence, requests).body);
      for (let at = 0; at < bodies.length; at += 16) {
        const frame = commandsFrame(bodies.slice(at, at + 16));
        for (const socket of sockets) socket.send(frame);
      }
    };
    const note = (frame) => frame.kind === 'replies' && fill(frame.replies.at(-1).sequence);
    const reached = toOne ? [apis[index % apis.length]] : apis;
    sockets = await Promise.all(reached.map((api) => openSocket(api, key.publicKey, note, from)));
    fill(0);
  });
}

/** Each key posts to one replica, and waits for every answer. */
export function postCommands({ apis, id, shared }, keys, localAddress = undefined) {
  if (shared.isSpread) return;
  shared.isSpread = true;
  const options = { method: 'POST', agent: new Agent({ keepAlive: true, localAddress }) };
  times(keys, async (index) => {
    const key = newKey();
    for (let sequence = 1; ; ) {
      const signature = toHex(signatureOf(signCommand(id, key, sequence, [Buffer.of(1)])));
      const post = httpRequest(`${apis[index % apis.length]}/v1/commands`, options);
      post.end(JSON.stringify({ proposer: key.publicKey, sequence, requests: ['AQ=='], signature }));
      const [answer] = await once(post, 'response');
      await once(answer.resume(), 'end');
      if (answer.statusCode < 300) sequence++;
      else if (answer.statusCode !== 429) throw new Error(`a valid command got ${answer.statusCode}`);
    }
  });
}

/** One key sends valid commands to all replicas, as fast as they take them. */
async function floodWithValid({ apis, id, shared }, requests) {
  if (shared.key) return;
  const key = newKey();
  shared.key = key.publicKey;
  let [sequence, answered] = [0, 0];
  const note = (frame) => {
    if (frame.kind === 'replies') answered = Math.max(answered, frame.replies.at(-1).sequence);
  };
  const sockets = await Promise.all(apis.map((api) => openSocket(api, key.publicKey, note)));
  for (; ; await sleep(2)) {
    if (sequence - answered > 2000 || sockets.some(({ bufferedAmount }) => bufferedAmount > MIB)) continue;
    const frame = commandsFrame(
      times(16, () => signCommand(id, key, ++sequence, requests({ proposer: key.publicKey, sequence })).body),
    );
    for (const socket of sockets) socket.send(frame);
  }
}
