import { randomBytes } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { until } from '../support/basics.js';
import {
  call,
  clusterWith,
  expectProblem,
  HAS_SECOND_ADDRESS,
  metric,
  newKey,
  postCommand,
  postRequest,
  range,
  rawSocket,
  SECOND_ADDRESS,
  sign,
  subscribe,
} from './helpers.js';

const NO_WAIT = '?wait=false';
const fromSecond = { localAddress: SECOND_ADDRESS };
const withTwoAddresses = test.runIf(HAS_SECOND_ADDRESS);

const answersWith = (status, ask) =>
  until(async () => {
    const answer = await ask();
    return answer.status === status && answer;
  });

test("a key that fills its share of the backlog gets 429, and does not shut out another's", async () => {
  const net = await clusterWith({}, { limits: { ...DEFAULT_LIMITS, backlogCommands: 8 }, only: [0] });
  const [url] = net.urls;
  const flooder = newKey();
  const post = (key, sequence) => postCommand(url, sign(net, key, sequence, 'x'), NO_WAIT);
  expect([(await post(flooder, 1)).status, (await post(flooder, 2)).status]).toEqual([202, 202]);
  expectProblem(await post(flooder, 3), 429, 'proposer-share');
  for (const _ of range(3, 8)) expect((await post(newKey(), 1)).status).toBe(202);
  expectProblem(await post(newKey(), 1), 429, 'backlog-full');
  expect(await metric(url, 'phalanx_backlog_fill_ratio')).toBe(1);

  // A refusal uses up neither the gateway's sequence number nor the Idempotency-Key.
  const keyed = { headers: { 'idempotency-key': 'k' } };
  expectProblem(await postRequest(url, 'first try', keyed), 429, 'backlog-full');
  await Promise.all([net.start(1), net.start(2)]);
  expect((await answersWith(200, () => postRequest(url, 'second try', keyed))).json.position).toBe(9);
});

test('only listed keys may propose', async () => {
  const listed = newKey();
  const net = await clusterWith({}, { proposers: [listed.publicKey], only: [0] });
  expectProblem(await postCommand(net.urls[0], sign(net, newKey(), 1, 'x')), 403, 'proposer-not-allowed');
  expect((await postCommand(net.urls[0], sign(net, listed, 1, 'x'), NO_WAIT)).status).toBe(202);
});

withTwoAddresses('one address cannot fill the gateway, even without waiting', async () => {
  const limits = { ...DEFAULT_LIMITS, requestBytes: 1000, commandBytes: 2000, backlogBytes: 20_000 };
  const [url] = (await clusterWith({}, { limits, only: [0] })).urls;
  const post = (options = {}) => postRequest(url, randomBytes(1000), { query: NO_WAIT, ...options });
  expect([(await post()).status, (await post()).status]).toEqual([202, 202]);
  expectProblem(await post(), 429, 'too-many-requests', /this address has its share/);
  expect((await post(fromSecond)).status).toBe(202);
});

withTwoAddresses('an address has a share of the connections, and is told so', async () => {
  const net = await clusterWith({ maxConnections: 8, addressShare: 0.25 }, { only: [0] });
  const [url] = net.urls;
  const idle = [await rawSocket(url, SECOND_ADDRESS), await rawSocket(url, SECOND_ADDRESS)];
  expectProblem(await call(`${url}/healthz`, fromSecond), 429, 'too-many-connections', /share of 2/);
  await answersWith(200, () => call(`${url}/healthz`));
  idle[0].destroy();
  await answersWith(200, () => call(`${url}/healthz`, fromSecond));
});

test.each([
  ['unanswered POST requests', { maxPosts: 1 }],
  ['buffered bytes', { maxBufferedBytes: 1024 }],
])('an upload that stalls counts toward the %s until it is gone', async (unit, limit) => {
  const [url] = (await clusterWith({ ...limit, addressShare: 1 }, { only: [0] })).urls;
  const stalled = await rawSocket(url);
  stalled.write(
    'POST /v1/requests HTTP/1.1\r\nhost: x\r\nexpect: 100-continue\r\ncontent-length: 1024\r\n\r\nhalf',
  );
  await new Promise((resolve) => stalled.once('data', resolve));
  const post = () => postRequest(url, 'x', { query: NO_WAIT });
  expectProblem(await post(), 429, 'too-many-requests', new RegExp(unit));
  stalled.destroy();
  await answersWith(202, post);
});

test('a client that leaves while it waits loses neither its request nor room', async () => {
  const net = await clusterWith({ maxPosts: 1 }, { only: [0] });
  const [url] = net.urls;
  const leaver = await rawSocket(url);
  leaver.write('POST /v1/requests HTTP/1.1\r\nhost: x\r\ncontent-length: 4\r\n\r\ngone');
  await until(async () => (await net.status(0)).pending === 1);
  leaver.destroy();
  await Promise.all([net.start(1), net.start(2)]);
  expect((await answersWith(200, () => postRequest(url, 'next'))).json.position).toBe(2);
});

withTwoAddresses('pages that are asked for and not read hold bounded memory', async () => {
  const net = await clusterWith({ maxBufferedBytes: 8_000_000 }, { only: [0, 1, 2] });
  const [url] = net.urls;
  await postRequest(url, randomBytes(500_000));
  const greedy = await rawSocket(url, SECOND_ADDRESS);
  greedy.write('GET /v1/commitments HTTP/1.1\r\nhost: x\r\n\r\n'.repeat(200));
  await until(async () => (await metric(url, 'phalanx_refusals_total{reason="too-many-requests"}')) > 150);
  expect((await call(`${url}/v1/commitments`)).status).toBe(200);
  greedy.destroy();
  await answersWith(200, () => call(`${url}/v1/commitments`, fromSecond));
});

test('shares go by X-Forwarded-For only behind a trusted proxy', async () => {
  const settings = (replica) => ({
    api: { maxSubscriptions: 4, trustedProxies: replica === 0 ? ['127.0.0.0/8'] : [] },
  });
  const [proxied, direct] = (await clusterWith({}, { settings, only: [0, 1] })).urls;
  const as = (url, address) => subscribe(url, '', { headers: { 'x-forwarded-for': address } });
  for (const url of [proxied, direct]) await as(url, '192.0.2.1');
  await expect(as(proxied, '192.0.2.1')).rejects.toThrow('429');
  await as(proxied, '192.0.2.2');
  await expect(as(direct, '192.0.2.2')).rejects.toThrow('429');
});

test('a malformed command is parsed once, and one with far too many items not at all', async () => {
  const [url] = (await clusterWith({}, { only: [0] })).urls;
  const post = (body) => call(`${url}/v1/commands`, { body });
  expectProblem(await post(`{"requests":["${'A'.repeat(1e6)}"x`), 400, 'malformed', /^body: not valid JSON$/);
  for (const items of ['0,', '[', '{"a":'])
    expectProblem(await post(`{"requests":[${items.repeat(1e5)}`), 413, 'too-large', /far more items/);
});

test('a next sequence number is on disk before it is served', async () => {
  const net = await clusterWith({}, { only: [0] });
  const { core, store } = net.nodes[0].service;
  const [read, sync] = [vi.spyOn(core, 'proposer'), vi.spyOn(store, 'sync')];
  expect((await net.get(0, `/v1/proposers/${newKey().publicKey}`)).nextSequence).toBe(1);
  expect(sync.mock.invocationCallOrder.at(-1)).toBeGreaterThan(read.mock.invocationCallOrder[0]);
});
