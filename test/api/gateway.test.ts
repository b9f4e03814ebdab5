import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { call, clusterWith, expectProblem, newKey, postRequest, range } from './helpers.js';

const keyed = (key, query = '') => ({ headers: { 'idempotency-key': key }, query });
const place = ({ json: { position, index, digest } }) => ({ position, index, digest });

async function requestAt(net, { position, index }) {
  const { requests } = await net.get(0, `/v1/commitments/${position}`);
  return Buffer.from(requests[index], 'base64');
}

describe('POST /v1/requests', () => {
  let net;
  let url;
  beforeAll(async () => {
    const limits = { ...DEFAULT_LIMITS, requestBytes: 1000, commandBytes: 2500, requestsPerCommand: 8 };
    net = await startCluster({ limits });
    url = net.urls[0];
  });
  afterAll(() => net.close());

  test('answers with a position and its receipt, and every replica shows the same commitment', async () => {
    const { status, json } = await postRequest(url, 'hello');
    expect(status).toBe(200);
    expect(json).toMatchObject({ index: 0, result: '', refused: false });
    expect(json.receipt).toMatchObject({
      position: json.position,
      digest: json.digest,
      cluster: net.cluster.id,
    });
    expect(json.receipt.signatures).toHaveLength(2);
    const path = `/v1/commitments/${json.position}?encoding=utf8`;
    const ours = await net.get(0, path);
    expect(ours.requests).toEqual(['hello']);
    for (const replica of [1, 2, 3])
      await expect.poll(() => net.get(replica, path), { timeout: 30_000 }).toEqual(ours);
  });

  test.each([
    undefined,
    '',
    'application/json',
    'text/plain; charset=utf-16',
    'application/x-www-form-urlencoded',
    'multipart/form-data; boundary=x',
    'not a type;;=',
  ])('keeps the body byte for byte with content type %j', async (type) => {
    const body = Buffer.from([0xef, 0xbb, 0xbf, 0x7b, 0, 0xff, 0x0d, 0x0a, 0x2b, 0x25]);
    const { json } = await postRequest(url, body, {
      headers: type === undefined ? {} : { 'content-type': type },
    });
    expect(await requestAt(net, json)).toEqual(body);
  });

  test.each([
    ['an empty body', '', {}],
    ['a chunked body', 'in chunks', { 'transfer-encoding': 'chunked' }],
    ["an offer of h2c, as Java's HttpClient makes", 'from Java', { connection: 'Upgrade', upgrade: 'h2c' }],
    ['a body of exactly the limit', 'x'.repeat(1000), {}],
  ])('takes %s', async (_, body, headers) => {
    const { json } = await postRequest(url, body, { headers });
    expect(String(await requestAt(net, json))).toBe(body);
  });

  test('refuses one byte more, with or without a length', async () => {
    const body = 'x'.repeat(1001);
    expectProblem(await postRequest(url, body), 413, 'too-large', /1001 bytes.*1000/);
    const headers = { 'transfer-encoding': 'chunked' };
    expectProblem(await postRequest(url, body, { headers }), 413, 'too-large', /1000/);
  });

  test('batches concurrent requests within the limits of a command, and gives each its own place', async () => {
    const bodies = range(1, 100).map((i) => `${i}`.padEnd(i % 7 === 0 ? 990 : 5, '.'));
    const answers = await Promise.all(bodies.map((body) => postRequest(url, body)));
    expect(await Promise.all(answers.map(async ({ json }) => String(await requestAt(net, json))))).toEqual(
      bodies,
    );
    expect(new Set(answers.map(({ json }) => json.position)).size).toBeLessThan(100);
  });

  test('with wait=false, answers 202 with a Location that ends as committed', async () => {
    const { status, json, headers } = await postRequest(url, 'later', { query: '?wait=false' });
    expect([status, headers.location]).toEqual([202, `/v1/commands/${json.digest}`]);
    const { position } = await until(async () => {
      const answer = await net.get(0, headers.location);
      return answer.status === 'committed' && answer;
    });
    expect(String(await requestAt(net, { position, index: json.index }))).toBe('later');
  });

  test('orders one request for an Idempotency-Key, whether the repeats come at once or later', async () => {
    const first = await Promise.all(range(1, 20).map(() => postRequest(url, 'once', keyed('a'))));
    const again = await postRequest(url, 'once', keyed('a'));
    for (const answer of first) expect(place(answer)).toEqual(place(again));
    const { commitments } = await net.get(0, '/v1/commitments?limit=1000&encoding=utf8');
    expect(commitments.flatMap(({ requests }) => requests).filter((text) => text === 'once')).toHaveLength(1);
  });

  test('refuses a key with another body, and a key that is too long', async () => {
    const raced = await Promise.all(['x', 'y'].map((body) => postRequest(url, body, keyed('b'))));
    expect(raced.map(({ status }) => status).sort()).toEqual([200, 422]);
    expectProblem(await postRequest(url, 'z', keyed('b')), 422, 'idempotency-key-reused');
    expectProblem(
      await postRequest(url, 'z', keyed('k'.repeat(256))),
      400,
      'malformed',
      /idempotency-key.*255/,
    );
  });
});

test('a key outlives a restart, also while its command is pending, and the gateway keeps its own key', async () => {
  const net = await clusterWith({}, { only: [0] });
  const held = await postRequest(net.urls[0], 'pending', keyed('k', '?wait=false'));
  await net.stop(0);
  await Promise.all([0, 1, 2].map((replica) => net.start(replica)));
  const repeat = await postRequest(net.urls[0], 'pending', keyed('k'));
  expect(place(repeat)).toEqual({ position: 1, index: 0, digest: held.json.digest });
  await net.stop(0);
  await net.start(0);
  expect(place(await postRequest(net.urls[0], 'pending', keyed('k')))).toEqual(place(repeat));
  await postRequest(net.urls[0], 'next');
  const [first, second] = (await net.get(0, '/v1/commitments')).commitments;
  expect([second.proposer, second.sequence]).toEqual([first.proposer, 2]);
});

test('only the newest keys are kept', async () => {
  const [url] = (await clusterWith({ idempotencyKeys: 2 })).urls;
  const positions = [];
  for (const key of 'abcba') positions.push((await postRequest(url, key, keyed(key))).json.position);
  expect(positions).toEqual([1, 2, 3, 2, 4]);
});

test('a wait that runs out gives 202, and the command stays pending', async () => {
  const net = await clusterWith({ waitMs: 50 }, { only: [0] });
  const { status, headers } = await postRequest(net.urls[0], 'alone');
  expect(status).toBe(202);
  expect((await net.get(0, headers.location)).status).toBe('pending');
});

test('the gateway can need a token, or be off', async () => {
  const token = 'a-token-of-enough-length';
  const settings = (replica) => ({ api: replica === 0 ? { gatewayToken: token } : { gateway: false } });
  const { urls } = await clusterWith({}, { settings });
  const bearing = (text) => ({ headers: { authorization: text } });
  const missing = await postRequest(urls[0], 'x');
  expectProblem(missing, 401, 'unauthorized', /Bearer/);
  expect(missing.headers['www-authenticate']).toBe('Bearer');
  expectProblem(await postRequest(urls[0], 'x', bearing(`Bearer ${token}x`)), 401, 'unauthorized', /wrong/);
  expect((await postRequest(urls[0], 'x', bearing(`bearer ${token}`))).json.position).toBe(1);
  expectProblem(await postRequest(urls[1], 'x'), 403, 'gateway-off');
});

test('a cluster with a list of proposers has no gateway', async () => {
  const { urls } = await clusterWith({}, { proposers: [newKey().publicKey], only: [0] });
  expectProblem(await postRequest(urls[0], 'x'), 403, 'proposer-not-allowed', /SDK/);
});

test('results, refusals and queries of an application', async () => {
  const net = await clusterWith({}, { application: 'kv' });
  const [url] = net.urls;
  const query = '?encoding=utf8';
  const set = await postRequest(url, '{"op":"put","key":"a","value":"é"}', { query });
  expect(set.json.refused).toBe(false);
  const bad = await postRequest(url, 'not JSON', { query });
  expect(bad.json).toMatchObject({ refused: true, result: expect.stringMatching(/JSON/) });
  expect(await net.get(0, `/v1/commitments/2${query}`)).toMatchObject({
    results: [bad.json.result],
    refused: [0],
  });
  const { json } = await call(`${url}/v1/query${query}`, { body: '{"op":"get","key":"a"}' });
  expect(json).toEqual({ position: 2, refused: false, result: expect.stringContaining('é') });
});
