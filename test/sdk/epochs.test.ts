// A client through changes of members and terms, on real clusters.
import { randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { toHex } from '../../sdk/protocol/bytes.js';
import { checkReceiptIn } from '../../sdk/protocol/check-receipt.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { ORDERED_QUERY_PREFIX } from '../../sdk/protocol/results.js';
import { verifyNow } from '../../sdk/signatures.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { postCommand } from '../api/helpers.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, prepareEpoch, QUICK } from '../support/epochs.js';
import { readHistory } from '../support/pages.js';
import { clientOf, failureOf, frontsOf, numbered, text } from './fronts.js';

const FILLER = text(ORDERED_QUERY_PREFIX);
const SMALL = { requestBytes: 400, commandBytes: 2000, requestsPerCommand: 8 };
const pass = (frame) => frame;
const without =
  (...kinds) =>
  (frame) =>
    kinds.includes(frame.kind) ? undefined : frame;

async function clusterWith(options = {}) {
  const net = await startCluster({ settings: QUICK, ...options });
  onTestFinished(() => net.close());
  return net;
}

async function replace(net, leavers, change = {}) {
  await changeEpoch(net, { remove: leavers, add: leavers.length, ...change });
  for (const leaver of leavers) await net.nodes[leaver].retirement;
  for (const leaver of leavers) await net.stop(leaver);
}

const signerOf = (key) => ({ publicKey: key.publicKey, sign: async (digest) => key.sign(digest) });

/** Submits one more request, which a gap would hold up, and returns all that the key had ordered before it. */
async function historyOf(client) {
  const { position } = await client.submit('last');
  const requests = [];
  for await (const commitment of client.subscribe({ from: 1 })) {
    if (commitment.position === position) return requests;
    if (commitment.proposer === client.proposer) requests.push(...commitment.requests.map(text));
  }
}

/** Submits in bursts, without waiting for answers. `stop` resolves to the answers. */
function load(client) {
  const answers = [];
  const run = { answered: 0 };
  const note = (answer) => {
    run.answered++;
    return answer;
  };
  const timer = setInterval(() => {
    for (let i = 0; i < 12 && answers.length - run.answered < 48; i++)
      answers.push(client.submit(`r${answers.length}`).then(note));
  }, 100);
  onTestFinished(() => clearInterval(timer));
  run.stop = () => {
    clearInterval(timer);
    return Promise.all(answers);
  };
  return run;
}

test('under load, nothing is lost, doubled or reordered while all members and the terms change', async () => {
  const net = await clusterWith({ sealing: 'allowed' });
  const files = [];
  const clients = [
    await clientOf(net, { onEpoch: (file) => files.push(file) }),
    await clientOf(net, { sealed: true }),
    await clientOf(net, { key: signerOf(signingKey(randomBytes(32))) }),
  ];
  const reader = await clientOf(net);
  const order = [];
  const reading = (async () => {
    for await (const commitment of reader.subscribe({ from: 1 })) order.push(commitment);
  })();
  const runs = clients.map(load);
  const progress = () => {
    const goals = runs.map(({ answered }) => answered + 100);
    return until(() => runs.every(({ answered }, i) => answered >= goals[i]));
  };
  for (const change of [
    () => replace(net, [3]),
    () => changeEpoch(net, { limits: SMALL }),
    () => replace(net, [0, 1, 2, 4], { sealing: 'required' }),
  ]) {
    await progress();
    await change();
  }
  await progress();
  const answers = await Promise.all(runs.map((run) => run.stop()));

  await until(() => order.length >= Math.max(...answers.map((own) => own.at(-1).position)));
  await reader.close();
  await reading;
  expect(order.map(({ position }) => position)).toEqual(order.map((_, i) => i + 1));
  const epochs = Epochs.parse(JSON.stringify(files.at(-1)), verifyNow);
  expect(files.map(({ links }) => links.length)).toEqual([1, 2, 3]);
  expect(clients[1].cluster).toMatchObject({
    id: net.cluster.id,
    links: epochs.all.slice(1).map(({ epochId }) => ({ id: epochId })),
  });
  for (const [i, own] of answers.entries()) {
    const ran = order
      .filter(({ proposer }) => proposer === clients[i].proposer)
      .flatMap(({ requests, refused }) => requests.filter((_, index) => !refused.includes(index)).map(text));
    expect(ran.filter((request) => request !== FILLER)).toEqual(numbered(own.length));
    expect(own.map(({ position, index }) => text(order[position - 1].requests[index]))).toEqual(
      numbered(own.length),
    );
    expect(own.filter(({ refused }) => refused)).toEqual([]);
    expect(own.at(-1).sealed.verdict).toBe('open');
    for (const receipt of new Set(own.map(({ receipt }) => receipt)))
      checkReceiptIn(epochs.at(receipt.position), receipt, verifyNow);
  }
});

describe('a command that is pending at a cut', () => {
  /** A client whose commands go nowhere, and that hears of no plan, until `release`. */
  async function heldClient(net, options) {
    const through = await frontsOf(net);
    const client = await clientOf(through, options);
    await client.submit('first');
    const held = [];
    through.all({
      toReplica: (frame) => (frame.kind === 'commands' ? void held.push(frame) : frame),
      toClient: without('plan'),
    });
    return { client, through, held, release: () => through.all({ toReplica: pass }) };
  }

  test('is replaced as the new terms need, or fails with the cause', async () => {
    const net = await clusterWith({ sealing: 'allowed' });
    const large = 'x'.repeat(500);
    const split = await heldClient(net, { key: signerOf(signingKey(randomBytes(32))) });
    const overtaken = await heldClient(net);
    const stale = await heldClient(net, { sealed: true });
    const early = await heldClient(net);
    const all = [split, overtaken, stale, early];
    const settle = ({ client }, requests) =>
      Promise.allSettled(requests.map((request) => client.submit(request)));

    // This one commits before the cut, and its client does not hear of that.
    early.through.all({ toReplica: pass, toClient: without('plan', 'replies') });
    const outcomes = [
      settle(split, [...numbered(10), large, ...numbered(10, 's')]),
      settle(overtaken, ['small', large]),
      settle(stale, numbered(3)),
      settle(early, [large]),
    ];
    await until(
      () => all.slice(0, 3).every(({ held }) => held.length > 0) && net.nodes[0].service.position === 5,
    );
    outcomes.push(settle(overtaken, ['later']));
    await until(() => overtaken.held.length === 8);
    await changeEpoch(net, { limits: SMALL });
    early.through.all({ toClient: pass });
    for (const { release } of all) release();

    const codes = (await Promise.all(outcomes)).map((list) =>
      list.map(({ reason }) => (reason ? `${reason.code} ${reason.mayCommit}` : 'ran')),
    );
    expect(codes).toEqual([
      [...Array(10).fill('ran'), 'too-large false', ...Array(10).fill('ran')],
      ['overtaken false', 'too-large false'],
      ['ran', 'ran', 'ran'],
      ['ran'],
      ['ran'],
    ]);
    expect(await Promise.all(all.map(({ client }) => historyOf(client)))).toEqual([
      ['first', FILLER, ...numbered(10), ...numbered(10, 's')],
      ['first', FILLER, 'later'],
      ['first', FILLER, ...numbered(3)],
      ['first', large],
    ]);
    expect(await failureOf(split.client.submit(large))).toMatchObject({ code: 'too-large' });

    // This time the sealed command fits, so it is ordered, with the verdict stale.
    stale.through.all({ toReplica: without('commands') });
    const resealed = stale.client.submit('resealed');
    await changeEpoch(net, {
      limits: { requestBytes: 5_000_000, commandBytes: 8_000_000, requestsPerCommand: 64 },
    });
    stale.release();
    const { position } = await resealed;
    await until(() => net.nodes[0].service.receiptPosition >= position);
    const own = (await readHistory(net.urls[0])).filter(({ proposer }) => proposer === stale.client.proposer);
    expect(own.slice(-2).map(({ sealed }) => sealed.verdict)).toEqual(['stale', 'open']);
    await until(() => split.client.cluster.links.length === 2);
    expect(await split.client.submit(new Uint8Array(5_000_000))).toMatchObject({ refused: false });
  });

  test('is sealed once that is required, and fails if its client may not seal or its key may not propose', async () => {
    const net = await clusterWith({ sealing: 'off' });
    const all = [await heldClient(net), await heldClient(net, { sealed: false }), await heldClient(net)];
    const [free, plain, banned] = all.map(({ client }) => client);
    const outcomes = [
      free.submit('pending'),
      failureOf(plain.submit('pending')),
      failureOf(banned.submit('pending')),
    ];
    await until(() => all.every(({ held }) => held.length > 0));
    await changeEpoch(net, { sealing: 'required', proposers: [free.proposer, plain.proposer] });
    for (const { release } of all) release();
    expect(await Promise.all(outcomes)).toMatchObject([
      { refused: false, sealed: { verdict: 'open' } },
      { code: 'sealed-only', mayCommit: false },
      { code: 'proposer-not-allowed', mayCommit: true },
    ]);
    expect(await failureOf(banned.submit('more'))).toMatchObject({
      code: 'proposer-not-allowed',
      mayCommit: false,
    });
    expect(await failureOf(plain.submit('more'))).toMatchObject({ code: 'sealed-only', mayCommit: false });

    await changeEpoch(net, { sealing: 'allowed', proposers: [] });
    await until(() => all.every(({ client }) => client.cluster.links.length === 2));
    expect(await historyOf(free)).toEqual(['first', FILLER, 'pending']);
    expect(await historyOf(plain)).toEqual(['first', FILLER]);
    expect(await historyOf(banned)).toEqual(['first', FILLER]);
    expect((await free.submit('still sealed')).sealed.verdict).toBe('open');
  });

  test('is not judged by a receipt that a replica sends without its link', async () => {
    const net = await clusterWith({ sealing: 'allowed' });
    const { client, through, held } = await heldClient(net, { sealed: true });
    const answer = client.submit('stale').catch((error) => error);
    await until(() => held.length > 0);
    // The honest replicas are slow, and replica 0 makes a receipt of their replies.
    const replies = [];
    for (const [replica, front] of through.fronts.entries())
      front.toClient = (frame) => {
        if (frame.kind === 'replies') replies[replica] = frame;
      };
    await changeEpoch(net, { strategy: 'anchor' });
    await postCommand(net.urls[0], decodeCommand(net.cluster.id, held[0].bodies[0]));
    await until(() => replies[0] && replies[1]);
    const signatures = [0, 1].map((replica) => ({ replica, signature: toHex(replies[replica].signature) }));
    const receipt = {
      ...replies[0].replies[0],
      kind: 'receipt',
      checkpoint: replies[0].checkpoint,
      signatures,
    };
    let beats = 0;
    through.fronts[0].toClient = (frame) => (frame.kind === 'position' && ++beats ? receipt : undefined);
    await until(() => beats > 1);
    through.all({ toClient: pass, toReplica: pass });
    for (const front of through.fronts) front.hangUp();
    expect(await answer).toMatchObject({ sealed: { verdict: 'open' } });
    expect(await historyOf(client)).toEqual(['first', 'stale']);
  });

  test("leaves no gap when it was an earlier client's, whose number the next client has skipped", async () => {
    const net = await clusterWith();
    const key = randomBytes(32);
    const through = await frontsOf(net);
    through.all({ toClient: (frame) => (frame.kind === 'welcome' ? { ...frame, nextSequence: 4 } : frame) });
    const client = await clientOf(through, { key });
    const idle = await clientOf(through, { key: randomBytes(32) });
    const answer = client.submit('behind a gap');
    await changeEpoch(net, { limits: SMALL });
    await answer;
    expect(await historyOf(client)).toEqual([FILLER, FILLER, FILLER, 'behind a gap']);
    expect((await historyOf(idle)).filter((request) => request !== FILLER)).toEqual([]);
  });
});

test('a client sends to a newcomer once it has the plan, and takes no link or plan that does not hold', async () => {
  const net = await clusterWith({ application: 'kv' });
  const through = await frontsOf(net);
  const spoil = (bytes) => Buffer.from(text(bytes).replace(/"timestamp":\d/, '"timestamp":9'));
  const lies = [];
  through.fronts[0].toClient = (frame) => {
    if (frame.kind !== 'link' && frame.kind !== 'plan') return frame;
    lies.push(frame.kind);
    return frame.json
      ? { ...frame, json: spoil(frame.json) }
      : { ...frame, request: frame.request.with(-9, frame.request.at(-9) ^ 1) };
  };
  const client = await clientOf(through);
  const { added, apply } = await prepareEpoch(net, { remove: [3], add: 1 });
  const newcomer = net.nodes[added[0]].service;
  through.all({ toReplica: without('commands') });
  const answer = client.submit('{"op":"put","key":"a","value":"1"}');
  await until(() => newcomer.core.proposer(client.proposer).nextSequence === 2);
  expect(newcomer.position).toBe(0);
  const { epochs } = await apply();
  // The newcomer alone has it, and carries it across the cut.
  expect(epochs.at((await answer).position).epoch).toBe(1);
  expect(text((await client.query('{"op":"get","key":"a"}')).result)).toBe('{"value":"1"}');
  expect(lies).toContain('plan');
  expect(client.cluster.links.map(({ id }) => id)).toEqual([epochs.newest.epochId]);
});

test('a client with a stale file catches up from any address that it knows, and honours its pin', async () => {
  const net = await clusterWith({ sealing: 'off' });
  const through = await frontsOf(net);
  const deaf = await clientOf(through);
  await deaf.submit('first');
  through.all({ toClient: without('replies', 'link', 'plan') });
  const unheard = deaf.submit('unheard');
  await until(() => net.nodes[0].service.position === 2);
  await replace(net, [1, 2, 3], { sealing: 'allowed' });

  const files = [];
  const late = await clientOf(net, { sealed: true, onEpoch: (file) => files.push(file) });
  expect((await late.submit('by one member')).sealed.verdict).toBe('open');
  expect(files).toEqual([late.cluster]);
  // Only one of the members that signed its position is left.
  through.all({ toClient: pass });
  through.fronts[0].hangUp();
  expect(await unheard).toMatchObject({ position: 2 });
  await Promise.all([late.close(), deaf.close()]);

  await replace(net, [0]);
  const epochId = net.nodes[7].service.cluster.epochId;
  expect(await failureOf(connect({ cluster: net.cluster }))).toMatchObject({ code: 'unreachable' });
  for (const options of [
    { cluster: JSON.stringify(files[0]) },
    { cluster: files[0], epochId },
    { cluster: net.urls[7], clusterId: net.cluster.id },
    { cluster: net.urls[7], epochId },
    { cluster: net.urls[7], epochId: net.cluster.id },
  ]) {
    const client = await clientOf(net, options);
    expect(client.cluster.links.at(-1).id).toBe(epochId);
    const order = client.subscribe();
    const { position } = await client.submit('hello');
    expect((await order.next()).value.position).toBeLessThanOrEqual(position);
  }
  expect(await failureOf(connect({ cluster: files[0], epochId: 'ab'.repeat(32) }))).toMatchObject({
    code: 'wrong-epoch',
    message: expect.stringContaining(`they end at epoch 2, whose id is ${epochId}`),
  });
  const forged = { ...files[0], links: [{ ...files[0].links[0], id: epochId }] };
  for (const [options, message] of [
    [{ cluster: forged }, 'the link to epoch 1 does not hold'],
    [{ cluster: files[0], epochId: 2 }, 'epochId: expected 64 hex digits'],
    [{ cluster: files[0], epochID: epochId }, 'did you mean "epochId"'],
    [{ cluster: files[0], onEpoch: 'cluster.json' }, 'onEpoch: expected a function'],
  ])
    await expect(connect(options)).rejects.toThrow(message);
});
