import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { verifyReceipt } from '../../sdk/index.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { startProxy } from '../../server/proxy/proxy.js';
import { clientOf, frontsOf, numbered, orderedBy } from '../sdk/fronts.js';
import { until } from '../support/basics.js';
import { spawnCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';

let net;
beforeAll(async () => {
  net = await startCluster({ application: 'kv', limits: { requestBytes: 5000 } });
});
afterAll(() => net.close());

const PUT = '{"op":"put","key":"secret","value":"1"}';
const withKey = (key) => ({ headers: { 'idempotency-key': key } });

/** Not fetch, which will not set Host. */
async function ask(url, path, body, { headers = {}, method = 'POST' } = {}) {
  const [response] = await once(request(url + path, { method, headers }).end(body), 'response');
  return { ...(await json(response)), http: response.statusCode, location: response.headers.location };
}

async function proxyOf({ cluster }, options = {}) {
  const proxy = await startProxy({ cluster, sealed: true, port: 0, drainMs: 0, ...options });
  onTestFinished(proxy.close);
  return {
    ...proxy,
    post: (body, { query = '', ...rest } = {}) => ask(proxy.url, `/v1/requests${query}`, body, rest),
    get: (path) => ask(proxy.url, path, undefined, { method: 'GET' }),
    /** All that it has had ordered before one more request. */
    async history() {
      const { position } = await this.post('last');
      return (await orderedBy(net, proxy.proposer, position)).slice(0, -1);
    },
  };
}

/** Fronts that drop every command until `release`. */
async function stalled() {
  const through = await frontsOf(net);
  const sent = [];
  through.all({ toReplica: (frame) => (frame.bodies ? void sent.push(frame) : frame) });
  const release = () => {
    through.all({ toReplica: (frame) => frame });
    for (const front of through.fronts) front.hangUp();
  };
  return { ...through, sent, release };
}

test("it answers as a replica's route does, while one replica lies and none sees the request", async () => {
  const through = await frontsOf(net);
  const bodies = [];
  through.all({ toReplica: (frame) => bodies.push(...(frame.bodies ?? [])) >= 0 && frame });
  through.fronts[0].toClient = (frame) => ({
    ...frame,
    replies: frame.replies?.map((reply) => ({ ...reply, bytes: reply.bytes.map((byte) => byte ^ 1) })),
  });
  const proxy = await proxyOf(through);
  const gzip = { 'content-encoding': 'gzip' };
  const cases = [
    [PUT, ''],
    ['nonsense', '&encoding=utf8'],
    ['', ''],
    [gzipSync(PUT), '', gzip],
    [PUT, '', { 'content-type': 'not a type' }],
    [PUT, '&wait=false'],
    [PUT, '&wait=soon'],
    ['x'.repeat(5001), ''],
    [gzipSync('x'.repeat(5001)), '', gzip],
    [PUT, '', { 'content-encoding': 'zip' }],
    [PUT, '', { 'idempotency-key': 'k'.repeat(256) }],
  ];
  for (const [body, query, headers] of cases) {
    const path = `/v1/requests?sealed=true${query}`;
    const [own, replicas] = await Promise.all(
      [proxy.url, net.urls[1]].map((url) => ask(url, path, body, { headers })),
    );
    expect(Object.keys(own)).toEqual(Object.keys(replicas));
    const alike = ({ http, status, code, detail, result, refused, sealed }) => [
      http,
      status,
      code,
      detail,
      result,
      refused,
      sealed?.verdict,
    ];
    expect(alike(own)).toEqual(alike(replicas));
    if (own.receipt) expect(verifyReceipt(own.receipt, net.cluster).digest).toBe(own.digest);
  }
  expect(bodies.length).toBeGreaterThan(0);
  expect(Buffer.concat(bodies).includes('secret')).toBe(false);
});

test('a 202 names the place that the request gets, and its Location tells of the commit', async () => {
  const proxy = await proxyOf(net);
  const requests = numbered(20);
  const answers = await Promise.all(requests.map((body) => proxy.post(body, { query: '?wait=false' })));
  const reader = await clientOf(net);
  for (const [i, { http, location, digest, index }] of answers.entries()) {
    expect([http, location]).toEqual([202, `/v1/commands/${digest}`]);
    const position = await until(async () => (await proxy.get(location)).position);
    for await (const commitment of reader.subscribe({ from: position })) {
      expect([commitment.digest, String(Buffer.from(commitment.requests[index]))]).toEqual([
        digest,
        requests[i],
      ]);
      break;
    }
  }
  expect((await proxy.get(`/v1/commands/${'0'.repeat(64)}`)).code).toBe('not-found');
});

test('an Idempotency-Key runs its request once, until newer answers push it out', async () => {
  const proxy = await proxyOf(net, { limits: { keptBytes: 5000 } });
  const answers = await Promise.all(['a', '"a"', 'a'].map((key) => proxy.post('one', withKey(key))));
  answers.push(await proxy.post('one', withKey('a')));
  for (const answer of answers) expect(answer).toEqual({ ...answers[0], http: 200 });
  expect(await proxy.post('two', withKey('a'))).toMatchObject({ http: 422, code: 'idempotency-key-reused' });
  for (const key of ['b', 'c', 'b', 'a']) await proxy.post(key, withKey(key));
  expect(await proxy.history()).toEqual(['one', 'b', 'c', 'a']);
});

test('in an outage, a request that left is pending, one that did not never commits, and memory is bounded', async () => {
  const through = await stalled();
  const proxy = await proxyOf(through, { waitMs: 300, limits: { pendingBytes: 6000 } });
  const sent = await proxy.post('sent', withKey('a'));
  expect(sent).toMatchObject({ http: 202, status: 'pending', index: 0 });
  expect(await proxy.post('sent', withKey('a'))).toEqual(sent);
  expect((await proxy.get(sent.location)).status).toBe('pending');
  expect(await proxy.post('unsent', withKey('b'))).toMatchObject({ http: 503, code: 'no-quorum' });
  expect(await proxy.post('x'.repeat(4000))).toMatchObject({
    http: 429,
    detail: expect.stringContaining('this proxy'),
  });
  through.release();
  await until(async () => (await proxy.get(sent.location)).status === 'committed');
  const { location } = await proxy.post('another body', { ...withKey('b'), query: '?wait=false' });
  const position = await until(async () => (await proxy.get(location)).position);
  expect(await orderedBy(net, proxy.proposer, position)).toEqual(['sent', 'another body']);
});

test('when it stops, a request that has left gets 202, and no error that would invite a second copy', async () => {
  const through = await stalled();
  const proxy = await proxyOf(through);
  const answer = proxy.post('sent');
  await until(() => through.sent.length > 0);
  expect(await proxy.close()).toBe(false);
  expect(await answer).toMatchObject({ http: 202, status: 'pending' });
});

test('no web page can spend its key', async () => {
  const proxy = await proxyOf(net);
  const { host } = new URL(proxy.url);
  for (const headers of [
    { origin: 'https://example.com' },
    { origin: 'null' },
    { origin: proxy.url },
    { host: 'example.com' },
    { host: 'localhost.example.com' },
    { host: `example.com@${host}` },
  ])
    expect(await proxy.post('from a page', { headers })).toMatchObject({
      http: 403,
      code: 'origin-not-allowed',
    });
  expect((await proxy.get('/v1/requests')).http).toBe(404);
  await proxy.post('from curl', { headers: { host: 'LOCALHOST:1' } });
  expect(await proxy.history()).toEqual(['from curl']);
});

test('the command needs --plain where sealing is off, and --key where proposers are listed', async () => {
  const seed = randomBytes(32);
  const { publicKey } = signingKey(seed);
  const listed = await startCluster({ format: 1, proposers: [publicKey] });
  onTestFinished(() => listed.close());
  const keyFile = join(listed.directory, 'key');
  writeFileSync(keyFile, seed.toString('hex'));
  const flags = ['proxy', '--plain', '--key', keyFile, '--cluster', listed.clusterFile];
  const failure = (words) => ({ status: 1, stderr: expect.stringContaining(words) });
  expect(await listed.cli(['proxy'])).toMatchObject(failure('Add --plain'));
  expect(await listed.cli(['proxy', '--plain'])).toMatchObject(failure('with --key'));

  const run = spawnCli([...flags, '--port', 0, '--json']);
  onTestFinished(() => run.child.kill('SIGKILL'));
  const { url, proposer } = await until(() => JSON.parse(run.stdout));
  expect(proposer).toBe(publicKey);
  expect(await ask(url, '/v1/requests', 'hello')).toMatchObject({ http: 200, position: 1 });
  expect(await ask(url, '/v1/requests?sealed=true', 'hello')).toMatchObject({
    http: 403,
    code: 'sealing-off',
  });
  expect(await ask(url, '/v1/requests?seal=true', 'hello')).toMatchObject({ http: 400, code: 'malformed' });
  expect(await spawnCli([...flags, '--port', new URL(url).port]).ended).toMatchObject(failure('is in use'));
  run.child.kill('SIGINT');
  expect(await run.ended).toMatchObject({ status: 0, stderr: '' });
});
