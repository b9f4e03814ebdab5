// What every message, frame and route can cost a replica, and what bounds that. A new one fails here until it has a row.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import sodium from 'sodium-native';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { encodeSwitch } from '../../sdk/protocol/epochs/switch.js';
import { decodeClientFrame, encodeClientFrame } from '../../sdk/protocol/frames.js';
import { FairQueue } from '../../server/api/scheduling/fair-queue.js';
import { ballotFor, GENESIS_QC } from '../../server/consensus/hotstuff/block.js';
import { decodeEpochMessage } from '../../server/epochs/messages.js';
import { ABOUT_EPOCHS, ABOUT_SNAPSHOTS, CHANNELS } from '../../server/replica/messages.js';
import { decodeSnapshotMessage, MAX_PIECE_ITEMS } from '../../server/snapshots/messages.js';
import { clusterWith, newKey, openClientSocket, postCommand, sign } from '../api/helpers.js';
import { changeEpoch, planChange, prepareChange } from '../simulator/changes.js';
import { CODECS, write } from '../simulator/wire.js';
import { until } from '../support/basics.js';
import { newestOf, PruningScript } from './pruned.js';
import { entryFor, Script } from './script.js';

const times = (count, item) => Array(count).fill(item);

/** How many kinds a decoder knows, by the first byte that it refuses as a kind. */
function kindsKnownTo(decode) {
  const complaint = (kind) => {
    try {
      decode(Uint8Array.of(kind), 4);
    } catch (error) {
      return error.message.replace(/\d+/g, '');
    }
  };
  let count = 0;
  while (complaint(count) !== complaint(255)) count++;
  return count;
}

/** Replica 3 sends it to replica 0. */
function expectCost({ machines: [machine] }, message, mostChecks) {
  const checks = vi.spyOn(sodium, 'crypto_sign_verify_detached');
  onTestFinished(() => checks.mockRestore());
  machine.store.begin();
  expect(machine.core.receive(3, write(message), machine.now())).toBe(false);
  expect(checks.mock.calls.length).toBeLessThanOrEqual(mostChecks);
}

describe("a peer's message", () => {
  const world = new Script({ puppets: [3] });
  world.order('p', 2);
  const block = world.block(99, GENESIS_QC);
  /** Only its last signature is false, so all are checked. */
  const nearly = (certificate) => Buffer.concat([certificate.subarray(0, -64), certificate.subarray(1, 65)]);
  const qc = { ...world.qc(block), certificate: nearly(world.qc(block).certificate) };
  const tc = world.tc(99, 0);
  tc.timeouts[2].signature = tc.timeouts[1].signature;
  const progress = { qc, tc, commit: qc };
  const command = world.command('invented', 1);
  const log = world.certifiedLog(3, times(1024, entryFor(command)));
  const head = { ...log, certificate: nearly(log.certificate) };
  const root = { first: 1, count: 1, root: ZERO_HASH };
  const signature = world.keys[3].sign(checkpointStatement(world.cluster.id, root));
  const checkpoint = { ...root, signatures: times(4, { replica: 3, signature }) };
  const { proposal } = world.preOrder(3, log.entries);

  // The dearest that can be sent unasked, and the most signature checks that it may cost with four replicas. Its time is
  // charged to the peer (test/peers/frames.test.ts), and so is that of its answer, which is at most one page.
  const MESSAGES = {
    'replica/heartbeat': [
      { heartbeat: { position: 0, decidedHeight: 1e9, wallUs: 0, logs: times(4, 1e9) } },
      0,
    ],
    'replica/recover': [{ nonce: ZERO_HASH }, 0],
    'replica/report': [
      {
        report: { nonce: ZERO_HASH, engine: signature, heads: times(4, head), proposals: times(4, proposal) },
      },
      0,
    ],
    'replica/nudge': [{}, 0],
    'replica/ping': [{ name: 1 }, 0],
    'replica/pong': [{ name: 1 }, 0],
    'mempool/pre-order': [{ proposal, unshared: true }, 1],
    'mempool/vote': [{ number: 3, share: signature }, 1],
    'mempool/order': [{ head }, 3],
    'mempool/fetch-logs': [{ from: { author: 0, number: 1 } }, 0],
    'mempool/logs': [{ author: 3, logs: times(128, head) }, 3],
    'mempool/fetch-bodies': [{ author: 3, digests: times(1024, world.checker.order[0].digest) }, 0],
    'mempool/bodies': [{ author: 3, bodies: times(1024, command.body) }, 1],
    'mempool/forward': [{ body: Buffer.concat([signature, command.body.subarray(64)]) }, 1],
    'engine/proposal': [world.proposal(block, tc), 7],
    'engine/vote': [{ ballot: ballotFor(block), share: signature }, 1],
    'engine/timeout': [{ round: 99, signature, progress }, 10],
    'engine/progress': [{ progress }, 9],
    'engine/fetch-blocks': [{ fromHeight: 1, wanted: block.id }, 0],
    'engine/blocks': [{ page: { blocks: times(256, block), anchor: qc, wanted: block }, progress }, 12],
    'checkpoints/signed': [{ checkpoint }, 1],
    'checkpoints/fetch-signatures': [{ first: 1 }, 0],
    'checkpoints/signatures': [{ checkpoints: times(512, checkpoint) }, 1],
    // These are only kept. What they cost later is bounded for each position, and in each turn (sealing.rules.ts).
    'sealing/answers': [
      { answers: times(1024, { position: 3, digest: ZERO_HASH, kind: 'complaint', bytes: signature }) },
      0,
    ],
    'sealing/evidence': [
      { page: times(1024, { position: 3, evidence: { kind: 'complaint', list: times(4, [3, signature]) } }) },
      0,
    ],
    'sealing/fetch': [{ first: 1 }, 0],
  };

  test.each(CHANNELS)('of every kind on the channel %s has a row', (channel) => {
    const rows = Object.keys(MESSAGES).filter((type) => type.startsWith(`${channel}/`));
    expect(rows).toHaveLength(kindsKnownTo(CODECS[channel][0]));
  });

  test.each(Object.keys(MESSAGES))('%s is charged to its sender, and costs few signature checks', (type) => {
    const [fields, mostChecks] = MESSAGES[type];
    expectCost(world, { ...fields, type }, mostChecks);
  });
});

describe('a message about epochs, from a replica that has left', () => {
  const world = new Script({ puppets: [3] });
  changeEpoch(world, { remove: [3], add: 1 });
  const { change, epochId } = prepareChange(world, { add: 1 });
  const [{ signature }] = change.approvals;
  const unapproved = planChange(world, {}).change;
  const report = { epochId, isApplied: false, readies: times(100, { place: 99, signature }) };
  const link = { ...world.epochs.linkTo(1), epoch: 2 };
  const forged = Buffer.concat([signature, world.command('invented', 1).body.subarray(64)]);

  // As above. A link or a plan is sent in answer to an outlook at most four times a second (members.rules.ts).
  const MESSAGES = {
    outlook: [{ outlook: { newest: 1, decidedIn: 0, plans: times(16, report) } }, 1],
    link: [{ epoch: 2, json: Buffer.from(JSON.stringify(link)) }, 4],
    plan: [
      {
        request: encodeSwitch({
          ...unapproved,
          approvals: unapproved.approvals.with(3, { place: 3, signature }),
        }),
      },
      4,
    ],
    handover: [{ bodies: times(256, forged) }, 1],
    settled: [{ digests: times(256, ZERO_HASH) }, 0],
  };

  test('of every kind has a row', () => {
    const decode = (bytes) => decodeEpochMessage(Uint8Array.of(ABOUT_EPOCHS, ...bytes));
    expect(Object.keys(MESSAGES)).toHaveLength(kindsKnownTo(decode));
  });

  test.each(Object.keys(MESSAGES))('%s is charged to its sender, and costs few signature checks', (kind) => {
    const [fields, mostChecks] = MESSAGES[kind];
    expectCost(world, { ...fields, type: `epochs/${kind}` }, mostChecks);
  });
});

describe('a message about snapshots, to a replica that is joining', () => {
  const world = new PruningScript();
  const machine = world.leaveBehind();
  const isOfLogs = ({ type, piece }) => type === 'snapshots/piece' && piece.part === 'logs';
  world.network.drop = isOfLogs;
  machine.start();
  world.until('it asks for logs', () => world.said.some(isOfLogs));
  const { manifest, piece, items } = world.said.find(isOfLogs);
  const nearly = Buffer.concat([items[1].subarray(0, -64), items[1].subarray(1, 65)]);
  const { signedName } = newestOf(world.machines[1]);
  const invented = [1, 2, 3].map((more) => ({ ...signedName, height: signedName.height + more }));

  // As above. True signatures cost at most a quorum of checks for each of the three snapshots in an offer.
  const MESSAGES = {
    offer: [{ offer: { epoch: 0, floor: world.machines[1].store.floor, snapshots: invented } }, 1],
    fetch: [{ manifest, piece }, 0],
    piece: [{ manifest, piece, items: times(MAX_PIECE_ITEMS / 2, [items[0], nearly]).flat() }, 3],
    challenge: [{ nonce: ZERO_HASH }, 0],
    newest: [{ nonce: ZERO_HASH, epochId: ZERO_HASH }, 0],
  };

  test('of every kind has a row', () => {
    const decode = (bytes) => decodeSnapshotMessage(Uint8Array.of(ABOUT_SNAPSHOTS, ...bytes));
    expect(Object.keys(MESSAGES)).toHaveLength(kindsKnownTo(decode));
  });

  test.each(Object.keys(MESSAGES))('%s is charged to its sender, and costs few signature checks', (kind) => {
    const [fields, mostChecks] = MESSAGES[kind];
    expectCost(world, { ...fields, type: `snapshots/${kind}` }, mostChecks);
  });
});

/** The queue in which each route's handler runs. A body that is large or compressed goes through `reads` as well. */
const ROUTES = {
  'POST /v1/requests': 'intake',
  'POST /v1/commands': 'intake',
  'GET /v1/commands/:digest': 'intake',
  'GET /v1/proposers/:key': 'intake',
  'GET /v1/subscribe': 'intake',
  'GET /v1/client': 'intake',
  'GET /v1/status': 'intake',
  'GET /healthz': 'intake',
  'GET /readyz': 'intake',
  'GET /v1/commitments': 'reads',
  'GET /v1/commitments/:position': 'reads',
  'GET /v1/commitments/:position/receipt': 'reads',
  'GET /v1/logs/:replica': 'reads',
  'GET /v1/decisions': 'reads',
  'GET /v1/conflicts': 'reads',
  'GET /v1/epochs': 'reads',
  'GET /v1/snapshots': 'reads',
  'GET /v1/snapshots/:manifest': 'reads',
  'GET /v1/snapshots/:manifest/chunks/:number': 'reads',
  'GET /v1/plans': 'reads',
  'POST /v1/plans': 'reads',
  'GET /v1/cluster': 'reads',
  'GET /metrics': 'intake',
  'GET /openapi.json': 'reads',
  'GET /': 'reads',
  'GET /explorer/script.js': 'reads',
  'GET /explorer/style.css': 'reads',
  'GET /explorer/icon.svg': 'reads',
  'POST /v1/query': 'queries',
  'GET /v1/commitments/:position/explanation': 'explanations',
  'GET /explorer/view': 'explorer',
  'GET /explorer/cluster': 'explorer',
};

test('every route runs in the queue that its row names', async () => {
  const routes = {};
  const watch = ({ fastify }) =>
    fastify.addHook('onRoute', ({ method, url, config }) => {
      if (!['HEAD', 'OPTIONS'].includes(method)) routes[`${method} ${url}`] = config?.queue ?? 'reads';
    });
  subscribe('fastify.initialization', watch);
  onTestFinished(() => void unsubscribe('fastify.initialization', watch));
  await clusterWith({}, { only: [0] });
  expect(routes).toEqual(ROUTES);
});

test("a client's dear frames and replays go through a queue that has a share of the time", async () => {
  const net = await clusterWith({}, { only: [0, 1, 2] });
  const key = newKey();
  const committed = sign(net, key, 1, 'x');
  await postCommand(net.urls[0], committed);
  const { socket, frames } = await openClientSocket(net.urls[0], key.publicKey);
  const push = vi.spyOn(FairQueue.prototype, 'push');
  onTestFinished(() => push.mockRestore());
  const sharesOf = async (act) => {
    push.mockClear();
    await act();
    return [...new Set(push.mock.contexts.flatMap(({ limit }) => limit?.share ?? []))];
  };

  const nonce = '00'.repeat(16);
  const large = sign(net, key, 2, new Uint8Array(300_000)).body.fill(0, 0, 8);
  // Each frame, the answer that it draws, and the share of its queue. Those with none take a few lookups at most.
  const FRAMES = [
    [{ kind: 'commands', bodies: [sign(net, key, 1, 'rival').body] }, 'taken', []],
    [{ kind: 'commands', bodies: [committed.body] }, 'replies', [1 / 3]],
    [{ kind: 'commands', bodies: [large] }, 'refused', [1 / 3]],
    [{ kind: 'query', id: 1, nonce, leastPosition: 0, request: Uint8Array.of(1) }, 'answer', [0.1]],
    [{ kind: 'ask-position', id: 2 }, 'position', []],
    [{ kind: 'reserve', token: nonce, heir: nonce, names: times(128, nonce) }, 'holders', []],
    [{ kind: 'subscribe', id: 3, from: 1, credits: 0 }, undefined, [1 / 3]],
    [{ kind: 'credit', id: 3 }, 'page', [1 / 3]],
    [{ kind: 'unsubscribe', id: 3 }, undefined, []],
  ];
  // `since` comes once, and each link or plan that answers it takes a turn in `reads` (test/api/sockets.test.ts).
  expect(new Set(['hello', 'since', ...FRAMES.map(([{ kind }]) => kind)]).size).toBe(
    kindsKnownTo(decodeClientFrame),
  );
  for (const [index, [frame, answer, shares]] of FRAMES.entries()) {
    const id = 100 + index;
    const send = () => {
      socket.send(encodeClientFrame(frame));
      socket.send(encodeClientFrame({ kind: 'ask-position', id }));
      return until(
        () => frames.some((got) => got.id === id) && (!answer || frames.some(({ kind }) => kind === answer)),
      );
    };
    expect([frame.kind, await sharesOf(send)]).toEqual([frame.kind, shares]);
  }
  expect(await sharesOf(() => postCommand(net.urls[0], committed))).toEqual([1 / 3]);
});
