// What one faulty replica can do to slow the others down. Each attack is given its running node.

import { randomBytes } from 'node:crypto';
import { ZERO_HASH } from '../../dist/sdk/protocol/bytes.js';
import { checkpointStatement } from '../../dist/sdk/protocol/commitment.js';
import { signCommand } from '../../dist/server/crypto/ed25519.js';
import { encodeCheckpointMessage } from '../../dist/server/execution/checkpoint-messages.js';
import { buildLog } from '../../dist/server/mempool/log.js';
import { encodeMempoolMessage } from '../../dist/server/mempool/messages.js';
import { CHANNELS, onChannel } from '../../dist/server/replica/messages.js';
import { EMPTY_REQUESTS, newKey, sealedFor, spreadOverKeys } from './clients.js';

const HONEST = [0, 1, 2];
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const ofMempool = (message) => onChannel('mempool', encodeMempoolMessage(message));
const ofCheckpoints = (message) => onChannel('checkpoints', encodeCheckpointMessage(message));

function flood({ mesh }, messages, everyMs = 50) {
  setInterval(() => {
    for (const to of HONEST) mesh.send(to, messages);
  }, everyMs);
}

function falseCheckpoint({ key, id }) {
  const checkpoint = { first: 1, count: 1, root: '11'.repeat(32) };
  return {
    ...checkpoint,
    signatures: [{ replica: 3, signature: key.sign(checkpointStatement(id, checkpoint)) }],
  };
}

/** Holds back its proposals, and the certificates that it forms. */
function stall({ mesh }, stallMs) {
  const send = mesh.send.bind(mesh);
  const isOfLeader = ([channel, kind]) => CHANNELS[channel] === 'engine' && (kind === 0 || kind === 3);
  mesh.send = (to, messages) => {
    send(
      to,
      messages.filter((message) => !isOfLeader(message)),
    );
    const late = messages.filter(isOfLeader);
    if (late.length > 0) setTimeout(() => send(to, late), stallMs);
  };
}

/** Keeps its backlog full of valid commands of its own. */
function fillBacklog({ service, id }, origin, requestsFor = () => [Buffer.of(1)], each = 16) {
  const keys = times(4, newKey);
  setInterval(() => {
    for (const key of keys) {
      const proposer = key.publicKey;
      const { nextSequence, committedSequence } = service.core.proposer(proposer);
      if (nextSequence - committedSequence > 1000) continue;
      for (let sequence = nextSequence; sequence < nextSequence + each; sequence++)
        void service.submit(signCommand(id, key, sequence, requestsFor({ proposer, sequence })), origin);
    }
  }, 10);
}

/** Floods one honest replica with forwarded commands, and sends nothing else, so that every quorum needs that one. */
function forwardToOne({ mesh, id, cluster }) {
  const [send, key] = [mesh.send.bind(mesh), newKey()];
  let sequence = 0;
  mesh.send = () => {};
  setInterval(() => {
    const requests = sealedFor(cluster, { proposer: key.publicKey, sequence: ++sequence });
    send(0, [ofMempool({ kind: 'forward', body: signCommand(id, key, sequence, requests).body })]);
  }, 4);
}

/** Fills its own backlog, and as a client that of replica 0, so that a quorum of logs needs one of the two. */
function floodBoth(node, load) {
  fillBacklog(node, { sentToAll: false });
  spreadOverKeys({ id: node.id, apis: node.apis.slice(0, 1), shared: {} }, load);
}

export const PEER_ATTACKS = {
  'signature-pages': (node) =>
    flood(
      node,
      times(2, () =>
        ofCheckpoints({ kind: 'signatures', checkpoints: Array(512).fill(falseCheckpoint(node)) }),
      ),
    ),
  'false-signatures': (node) =>
    flood(node, Array(2000).fill(ofCheckpoints({ kind: 'signed', checkpoint: falseCheckpoint(node) }))),
  'log-pages'(node) {
    const entry = { proposer: ZERO_HASH, sequence: 1, digest: ZERO_HASH, timestamp: 1, size: 1 };
    const { bytes } = buildLog({ author: 3, number: 1 }, ZERO_HASH, Array(1024).fill(entry));
    flood(
      node,
      [
        ofMempool({
          kind: 'logs',
          author: 3,
          logs: Array(128).fill({ bytes, certificate: bytes.subarray(0, 9) }),
        }),
      ],
      500,
    );
  },
  'body-pages'(node) {
    const { body } = signCommand(node.id, newKey(), 1, [randomBytes(10_000)]);
    flood(node, [ofMempool({ kind: 'bodies', author: 3, bodies: Array(1024).fill(body) })], 500);
  },
  fetches: (node) =>
    flood(
      node,
      Array(20).fill(ofMempool({ kind: 'fetch-bodies', author: 3, digests: [node.history.largeDigest] })),
    ),
  ...Object.fromEntries([20, 35, 50, 70, 950].map((ms) => [`stall-${ms}-ms`, (node) => stall(node, ms)])),
  'own-commands': (node) => fillBacklog(node, { sentToAll: false }),
  'own-sealed-commands': (node) =>
    fillBacklog(node, { sentToAll: false }, (slot) => sealedFor(node.cluster, slot), 4),
  'own-empty-requests': (node) => fillBacklog(node, { sentToAll: false }, () => EMPTY_REQUESTS, 1),
  'own-commands-and-a-flood': (node) => floodBoth(node, { keys: 1, inFlight: 1000 }),
  'own-commands-and-16-floods': (node) => floodBoth(node, { keys: 16, inFlight: 64 }),
  'forwarded-to-one': forwardToOne,
  'forwarded-empty-requests': (node) =>
    fillBacklog(node, { sentToAll: true, forward: true }, () => EMPTY_REQUESTS, 1),
  'forwarded-sealed-empty-requests': (node) =>
    fillBacklog(
      node,
      { sentToAll: true, forward: true },
      (slot) => sealedFor(node.cluster, slot, EMPTY_REQUESTS),
      1,
    ),
  'forwarded-commands': (node) => fillBacklog(node, { sentToAll: true, forward: true }),
  'forwarded-sealed-commands': (node) =>
    fillBacklog(node, { sentToAll: true, forward: true }, (slot) => sealedFor(node.cluster, slot), 4),
};
