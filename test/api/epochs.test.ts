// Clients with curl, while the terms and the members change.
import { expect, onTestFinished, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { tapGateway } from '../../server/simulation/gateway-tap.js';
import { sealedCommand } from '../storage/sealed-history.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, prepareEpoch, QUICK } from '../support/epochs.js';
import { call, expectProblem, metric, newKey, postCommand, postRequest, range, sign } from './helpers.js';

const SETTINGS = { ...QUICK, api: { drainMs: 0, waitMs: 100_000 } };
const SMALL = { ...DEFAULT_LIMITS, requestBytes: 1000 };
const LARGE = 'x'.repeat(1001);
const LATER = '?wait=false';

const keyed = (key, query = '') => ({ headers: { 'idempotency-key': key }, query });

async function clusterWith(options = {}) {
  const net = await startCluster({ settings: SETTINGS, ...options });
  onTestFinished(() => net.close());
  return net;
}

/** Replica 3 sends nothing until the others have switched, so all that `act` gives it is pending at its cut. */
async function acrossCut(net, change, act) {
  const { apply, file } = await prepareEpoch(net, change);
  const { mesh } = net.nodes[3];
  mesh.send = () => {};
  const result = await act();
  const applied = apply();
  await until(() => [0, 1, 2].every((i) => net.nodes[i].service.cluster.epochId === file.epochId));
  delete mesh.send;
  await applied;
  return result;
}

/** While no turn runs, requests gather. Each has its first letter for a key. */
async function inOneCommand(net, bodies) {
  const { loop } = net.nodes[3].service;
  loop.turn = () => {};
  let arrived = 0;
  tapGateway(() => arrived++);
  const posts = bodies.map((body) => postRequest(net.urls[3], body, keyed(body[0], LATER)));
  await until(() => arrived === bodies.length);
  delete loop.turn;
  loop.turn();
  const answers = await Promise.all(posts);
  expect(new Set(answers.map(({ json }) => json.digest)).size).toBe(1);
  return answers;
}

const untilPending = (net, count) => until(async () => (await net.status(3)).backlog.commands >= count);

/** The requests that the application was given, but for switches and the empty ones that fill slots. */
async function executed(net, replica = 0) {
  const commitments = [];
  for (let from = 0; from <= commitments.length; ) {
    from = commitments.length + 1;
    commitments.push(...(await net.get(replica, `/v1/commitments?from=${from}&encoding=utf8`)).commitments);
  }
  return commitments.flatMap(({ requests, refused }) =>
    requests.filter((text, i) => typeof text === 'string' && /^\w/.test(text) && !refused.includes(i)),
  );
}

const committedAt = (url) =>
  until(async () => {
    const { json } = await call(url);
    return json.status === 'committed' && json;
  });

async function requestAt(net, replica, { position, index }) {
  return (await net.get(replica, `/v1/commitments/${position}?encoding=utf8`)).requests[index];
}

test('new limits drop a command of the gateway: what fits is sent again, and the rest is told why', async () => {
  const net = await clusterWith();
  const url = net.urls[3];
  const [ann, bob] = [newKey(), newKey()];
  const old = await postRequest(url, `${LARGE}!`, keyed('old'));
  const oldCommand = sign(net, bob, 1, `${LARGE}?`);
  const oldAnswer = await postCommand(url, oldCommand);
  const { shared, waiting, last } = await acrossCut(net, { limits: SMALL }, async () => {
    await postRequest(url, 'first', { query: LATER });
    const shared = await inOneCommand(net, ['a', LARGE, 'b']);
    const waiting = [postRequest(url, LARGE), postCommand(url, sign(net, ann, 1, LARGE))];
    await untilPending(net, 4);
    return { shared, waiting, last: await postRequest(url, 'last', { query: LATER }) };
  });
  expectProblem(await waiting[0], 413, 'too-large', /not ordered before epoch 1.*1000 bytes/);
  expectProblem(await waiting[1], 413, 'too-large', /sequence 1 is free.*1001 bytes/);

  const [a, large, b] = shared.map(({ headers, json }) => `${url}${headers.location}?index=${json.index}`);
  expect(await requestAt(net, 3, await committedAt(a))).toBe('a');
  expect(await requestAt(net, 3, await committedAt(b))).toBe('b');
  expectProblem(await call(large), 410, 'dropped', /1000 bytes/);
  expectProblem(await call(a.split('?')[0]), 409, 'command-split', /index/);
  expect((await committedAt(url + last.headers.location)).digest).toBe(last.json.digest);

  expect(await requestAt(net, 3, (await postRequest(url, 'a', keyed('a'))).json)).toBe('a');
  expect((await postRequest(url, 'freed', keyed('x'))).status).toBe(200);
  expect((await postCommand(url, sign(net, ann, 1, 'small'))).status).toBe(200);
  // Repeats of what the old limits took are not refused.
  expect((await postRequest(url, `${LARGE}!`, keyed('old'))).json.position).toBe(old.json.position);
  expect((await postCommand(url, oldCommand)).json.position).toBe(oldAnswer.json.position);
  for (const options of [{}, keyed('new'), { headers: { 'transfer-encoding': 'chunked' } }])
    expectProblem(await postRequest(url, LARGE, options), 413, 'too-large', /1000/);
  const chunked = { headers: { 'transfer-encoding': 'chunked' } };
  expectProblem(await postRequest(url, 'x'.repeat(20_000), chunked), 413, 'too-large', /1000/);
  expect((await executed(net, 3)).sort()).toEqual(
    [`${LARGE}!`, `${LARGE}?`, 'first', 'a', 'b', 'last', 'freed', 'small'].sort(),
  );

  await changeEpoch(net, { limits: { ...DEFAULT_LIMITS, requestBytes: 2 ** 21 } });
  expect((await postRequest(url, Buffer.alloc(2 ** 21))).status).toBe(200);
});

test('sealed requests are sealed again in their order, also by a replica that was down for two cuts', async () => {
  const net = await clusterWith({ sealing: 'allowed' });
  const url = net.urls[3];
  const { accepted, waiting, signed } = await acrossCut(net, { strategy: 'timestamp' }, async () => {
    const accepted = await postRequest(url, 'one', keyed('k', `${LATER}&sealed=true`));
    const waiting = postRequest(url, 'two', { query: '?sealed=true' });
    const signed = postCommand(url, sealedCommand(net, newKey(), 1, ['never']));
    await untilPending(net, 3);
    return { accepted, waiting, signed };
  });
  await postRequest(url, 'three');
  expect((await waiting).json.sealed.verdict).toBe('open');
  expect((await signed).json.sealed.verdict).toBe('stale');
  const outcome = await committedAt(url + accepted.headers.location);
  expect(outcome.digest).not.toBe(accepted.json.digest);
  expect(await requestAt(net, 3, { ...outcome, index: accepted.json.index })).toBe('one');
  expect((await postRequest(url, 'one', keyed('k'))).json.position).toBe(outcome.position);

  net.nodes[3].mesh.send = () => {};
  const sleepers = [
    await postRequest(url, 'four', { query: `${LATER}&sealed=true` }),
    await postRequest(url, 'five', { query: LATER }),
  ];
  await net.stop(3);
  await changeEpoch(net, { sealing: 'required' });
  await changeEpoch(net, { sealing: 'allowed' });
  await net.start(3);
  for (const { headers } of sleepers) await committedAt(url + headers.location);
  await postRequest(url, 'six');
  const texts = await executed(net, 3);
  expect(texts.slice(0, 3)).toEqual(['one', 'two', 'three']);
  expect(texts.slice(3).sort()).toEqual(['five', 'four', 'six']);
});

test('a plain request meets required sealing, and then a list of proposers that is lifted again', async () => {
  const net = await clusterWith();
  const url = net.urls[3];
  const plain = await acrossCut(net, { sealing: 'required' }, async () => {
    const answer = postRequest(url, 'plain', keyed('plain'));
    await untilPending(net, 1);
    return { answer };
  });
  const { json } = await plain.answer;
  expect(json).toMatchObject({ refused: false, sealed: { verdict: 'open' } });

  const barred = await acrossCut(net, { proposers: [newKey().publicKey] }, async () => {
    const accepted = await postRequest(url, 'accepted', keyed('barred', LATER));
    const answer = postRequest(url, 'waiting');
    await untilPending(net, 2);
    return { accepted, answer };
  });
  expectProblem(await barred.answer, 403, 'proposer-not-allowed', /epoch 2/);
  expectProblem(await call(url + barred.accepted.headers.location), 410, 'dropped', /listed keys/);
  expectProblem(await postRequest(url, 'new'), 403, 'proposer-not-allowed', /SDK/);
  expect((await postRequest(url, 'plain', keyed('plain'))).json.position).toBe(json.position);

  await changeEpoch(net, { proposers: [] });
  expect((await postRequest(url, 'again', keyed('barred'))).json.sealed.verdict).toBe('open');
  expect(await executed(net, 3)).toEqual(['plain', 'again']);
});

test('a learner and a leaver name the members, and what the leaver had taken is ordered once', async () => {
  const net = await clusterWith({ sealing: 'allowed' });
  const [leaver, ann] = [net.urls[3], newKey()];
  const old = await postRequest(leaver, 'old', keyed('old'));
  const command = sign(net, ann, 1, 'signed');
  const change = { remove: [3], add: 1, limits: SMALL };
  const { waiting, early } = await acrossCut(net, change, async () => {
    const learner = net.urls[4];
    const refusal = await postRequest(learner, 'not taken');
    expect(refusal.json).toMatchObject({ status: 503, code: 'learner', members: net.urls.slice(0, 4) });
    expect((await call(`${learner}/readyz`)).json).toMatchObject({ status: 503, code: 'learner' });
    expect(await metric(learner, 'phalanx_role{role="learner"}')).toBe(1);
    expect(await metric(leaver, 'phalanx_waiting_plans')).toBe(1);
    const early = await postCommand(learner, sign(net, newKey(), 1, 'early'));
    const waiting = [];
    for (const [body, query] of [[LARGE], ['plain'], ['sealed', '?sealed=true']]) {
      waiting.push(postRequest(leaver, body, { query }));
      await untilPending(net, waiting.length);
    }
    waiting.push(postCommand(leaver, command));
    await untilPending(net, 4);
    return { waiting, early };
  });
  const members = [0, 1, 2, 4].map((number) => net.urls[number]);
  const [large, ...handedOver] = await Promise.all(waiting);
  expectProblem(large, 413, 'too-large', /epoch 1/);
  for (const [i, { status, json, headers }] of handedOver.entries()) {
    expect([status, json.members]).toEqual([202, members]);
    const place = { ...(await committedAt(headers.location)), index: json.index ?? 0 };
    expect(await requestAt(net, 0, place)).toBe(['plain', 'sealed', 'signed'][i]);
  }
  expect(early.status).toBe(202);
  await committedAt(net.urls[4] + early.headers.location);
  await net.nodes[3].retirement;

  const retired = { status: 503, code: 'retired', members };
  expect((await postRequest(leaver, 'late')).json).toMatchObject(retired);
  expect((await postRequest(leaver, 'late', keyed('late'))).json).toMatchObject(retired);
  expect((await postCommand(leaver, sign(net, ann, 2, 'late'))).json).toMatchObject(retired);
  for (const path of ['/readyz', `/v1/proposers/${ann.publicKey}`])
    expect((await call(leaver + path)).json).toMatchObject(retired);
  expect((await postCommand(leaver, command)).status).toBe(202);
  expect((await postRequest(leaver, 'old', keyed('old'))).json.position).toBe(old.json.position);

  expect((await postRequest(net.urls[4], 'new')).status).toBe(200);
  expect((await executed(net, 4)).sort()).toEqual(['early', 'new', 'old', 'plain', 'sealed', 'signed']);
  expect(await metric(leaver, 'phalanx_role{role="leaving"}')).toBe(1);
  const series = ['epoch', 'waiting_plans', 'role{role="member"}', 'peer_connected{peer="3"}'];
  expect(await Promise.all(series.map((name) => metric(net.urls[0], `phalanx_${name}`)))).toEqual([
    1,
    0,
    1,
    undefined,
  ]);
});

test('a 202 holds when the replica is down at a cut that drops the command, as a member and as a leaver', async () => {
  const net = await clusterWith({ sealing: 'off' });
  const url = net.urls[3];
  const sleepThrough = async (bodies, change) => {
    net.nodes[3].mesh.send = () => {};
    const answers = await inOneCommand(net, bodies);
    await net.stop(3);
    await changeEpoch(net, change);
    await net.start(3);
    return answers.map(({ headers, json }) => `${url}${headers.location}?index=${json.index}`);
  };
  const [large, fitting] = await sleepThrough([LARGE, 'a'], { limits: SMALL });
  expect(await requestAt(net, 3, await committedAt(fitting))).toBe('a');
  expectProblem(await call(large), 410, 'dropped', /epoch 1/);

  const change = { remove: [3], add: 1, limits: { ...SMALL, requestsPerCommand: 1 } };
  const locations = await sleepThrough(['b', 'c'], change);
  await net.nodes[3].retirement;
  for (const [i, location] of locations.entries()) {
    const { digest, members } = (await call(location)).json;
    const { position } = await committedAt(`${members[0]}/v1/commands/${digest}`);
    expect(await requestAt(net, 0, { position, index: 0 })).toBe('bc'[i]);
  }
  // It hands the same commands over again, and makes no new ones.
  await net.stop(3);
  await (await net.start(3)).retirement;
  await postRequest(net.urls[0], 'd');
  expect((await executed(net)).sort()).toEqual(['a', 'b', 'c', 'd']);
});

test('a leaver that slept through two cuts has each request run once, whichever terms it meets', async () => {
  const net = await clusterWith({ sealing: 'allowed' });
  const url = net.urls[3];
  net.nodes[3].mesh.send = () => {};
  await postRequest(url, 'plain', { query: LATER });
  await postRequest(url, 'sealed', { query: `${LATER}&sealed=true` });
  await inOneCommand(net, ['a', LARGE]);
  await net.stop(3);
  await changeEpoch(net, { remove: [3], add: 1, sealing: 'required', limits: SMALL });
  await changeEpoch(net, { sealing: 'allowed', limits: DEFAULT_LIMITS });
  await (await net.start(3)).retirement;
  await until(async () => (await net.status(0)).backlog.commands === 0);
  await postRequest(net.urls[0], 'last');
  expect((await executed(net)).sort()).toEqual(['a', 'last', 'plain', 'sealed', LARGE]);
});

test("a leaver sends a dropped command's requests again only if its slot has gone to another", async () => {
  const net = await clusterWith();
  const { mesh, service } = net.nodes[3];
  const { apply } = await prepareEpoch(net, { remove: [3], add: 1, limits: SMALL });
  const { send } = mesh;
  let isSilent = true;
  mesh.send = (...message) => isSilent || send.apply(mesh, message);
  await inOneCommand(net, ['a', LARGE]);
  const [{ body }] = service.store.bodies.pending();
  await apply();
  await until(() => service.core.handover);
  // Someone has kept the command, and has it ordered once the limits allow that again.
  await changeEpoch(net, { limits: DEFAULT_LIMITS });
  expect((await postCommand(net.urls[0], decodeCommand(net.cluster.id, body))).status).toBe(200);
  isSilent = false;
  await net.nodes[3].retirement;
  await until(async () => (await net.status(0)).backlog.commands === 0);
  await postRequest(net.urls[0], 'last');
  expect((await executed(net)).sort()).toEqual(['a', 'last', LARGE]);
});

test.each([
  [{ limits: DEFAULT_LIMITS }, ['a', 'last', LARGE]],
  [{ sealing: 'required' }, ['a', 'last']],
])('a leaver sees that its filler of an earlier epoch took the slot, under terms %#', async (terms, all) => {
  const net = await clusterWith();
  const { mesh, service } = net.nodes[3];
  mesh.send = () => {};
  await inOneCommand(net, ['a', LARGE]);
  await changeEpoch(net, { limits: SMALL });
  await untilPending(net, 1);
  await changeEpoch(net, { remove: [3], add: 1, ...terms });
  await until(() => service.core.handover);
  delete mesh.send;
  await until(() => service.core.handover.left === 0);
  await until(async () => (await net.status(0)).backlog.commands === 0);
  await postRequest(net.urls[0], 'last');
  expect((await executed(net)).sort()).toEqual(all);
});

test('a leaver that is started again does not seal a second time what it has sent again', async () => {
  const net = await clusterWith();
  await acrossCut(net, { remove: [3], add: 1 }, () =>
    postRequest(net.urls[3], 'sealed', { query: `${LATER}&sealed=true` }),
  );
  await net.nodes[3].retirement;
  await net.stop(3);
  await (await net.start(3)).retirement;
  await until(async () => (await net.status(0)).backlog.commands === 0);
  await postRequest(net.urls[0], 'last');
  expect((await executed(net)).sort()).toEqual(['last', 'sealed']);
});

test("a leaver's plain request is sealed and sent again once required sealing has refused it", async () => {
  const net = await clusterWith();
  const { answer } = await acrossCut(net, { remove: [3], add: 1, sealing: 'required' }, async () => {
    const answer = postRequest(net.urls[3], 'plain');
    await untilPending(net, 1);
    return { answer };
  });
  const { position } = await committedAt((await answer).headers.location);
  expect(await requestAt(net, 0, { position, index: 0 })).toBe('plain');
  await net.nodes[3].retirement;
  expect(await executed(net)).toEqual(['plain']);
});

test('under load, no request is lost or doubled through three cuts', async () => {
  const net = await clusterWith({ sealing: 'allowed' });
  const answered = [];
  let isChanging = true;
  const clients = range(0, 7).map(async (client) => {
    for (let i = 0; isChanging && i < 400; i++) {
      const body = `c${client}-${i}`;
      const { json } = await postRequest(net.urls[client % 2], body, { query: `?sealed=${client < 4}` });
      expect(json).toMatchObject({ refused: false, ...(json.sealed && { sealed: { verdict: 'open' } }) });
      answered.push(body);
    }
  });
  await changeEpoch(net, { limits: { ...SMALL, requestsPerCommand: 2 } });
  await changeEpoch(net, { sealing: 'required', limits: DEFAULT_LIMITS });
  await changeEpoch(net, { add: 1 });
  isChanging = false;
  await Promise.all(clients);
  const { position } = (await postRequest(net.urls[0], '.')).json;
  expect(position).toBeGreaterThan(3);
  expect((await executed(net)).sort()).toEqual(answered.sort());
});
