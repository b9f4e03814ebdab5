import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import * as z from 'zod';
import { createVerifier } from '../../server/crypto/scheme.js';
import { decodeLog, logStatement } from '../../server/mempool/log.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import {
  call,
  clusterWith,
  commandJson,
  expectProblem,
  metric,
  newKey,
  postCommand,
  postRequest,
  range,
  rawSocket,
  sign,
} from './helpers.js';

let net;
let url;
const [ann, bob] = [newKey(), newKey()];
const BINARY = Buffer.of(0xff, 0);

beforeAll(async () => {
  net = await startCluster({ settings: { api: { drainMs: 0 } } });
  url = net.urls[0];
  for (const sequence of [1, 2, 3]) {
    await postCommand(url, sign(net, ann, sequence, `ann ${sequence}`, BINARY));
    await postCommand(url, sign(net, bob, sequence, `bob ${sequence}`));
  }
});
afterAll(() => net.close());

test('a repeat gets the same position from any replica, and a rival gets 409', async () => {
  const command = sign(net, ann, 2, 'ann 2', BINARY);
  for (const replica of net.urls) {
    const { json } = await postCommand(replica, command);
    expect(json).toMatchObject({
      position: 3,
      digest: command.digest,
      results: ['', ''],
      receipt: { position: 3 },
    });
  }
  expectProblem(await postCommand(url, sign(net, ann, 2, 'rival')), 409, 'slot-conflict');
});

test('pages follow `next` to an empty list, also for one proposer', async () => {
  const positions = async (query) => {
    const { commitments, next } = await net.get(0, `/v1/commitments?${query}`);
    return [commitments.map(({ position }) => position), next];
  };
  expect(await positions('limit=4')).toEqual([[1, 2, 3, 4], 5]);
  expect(await positions('from=900000')).toEqual([[], 900_000]);
  expect(await positions(`from=3&limit=1&proposer=${bob.publicKey.toUpperCase()}`)).toEqual([[4], 5]);
  expect(await positions(`from=5&limit=99999&proposer=${bob.publicKey}`)).toEqual([[6], 7]);
});

test('encoding=utf8 marks the requests that are not text', async () => {
  expect((await net.get(0, '/v1/commitments/1')).requests).toEqual(['YW5uIDE=', '/wA=']);
  expect((await net.get(0, '/v1/commitments/1?encoding=utf8')).requests).toEqual([
    'ann 1',
    { base64: '/wA=' },
  ]);
});

test('a page is bounded in bytes', async () => {
  const key = newKey();
  for (const sequence of [1, 2, 3]) await postCommand(url, sign(net, key, sequence, randomBytes(600_000)));
  const { commitments } = await net.get(0, `/v1/commitments?proposer=${key.publicKey}`);
  expect(commitments).toHaveLength(2);
});

test('a command waits behind a gap, and its wait ends with 409 when a rival wins elsewhere', async () => {
  const key = newKey();
  const loser = sign(net, key, 2, 'loser');
  const waiting = postCommand(url, loser);
  const proposer = () => net.get(0, `/v1/proposers/${key.publicKey}`);
  await until(async () => (await proposer()).heldBack.length > 0);
  expect(await proposer()).toEqual({
    committedSequence: 0,
    nextSequence: 1,
    heldBack: [{ sequence: 2, digest: loser.digest }],
  });
  // In one turn, so that replica 0 finds the rival in the same log that fills the gap.
  const winner = sign(net, key, 2, 'winner');
  for (const { service } of net.nodes.slice(1)) {
    for (const command of [sign(net, key, 1, 'gap'), winner])
      void service.submit(command, { sentToAll: true });
  }
  expectProblem(await waiting, 409, 'slot-conflict', new RegExp(winner.digest));
  expectProblem(await call(`${url}/v1/commands/${loser.digest}`), 404, 'not-found');
});

test.each([
  [{ sequence: 0 }, 'malformed', /sequence: expected a whole number from 1/],
  [{ proposer: 'ab' }, 'malformed', /proposer: expected 64 hex digits/],
  [{ requests: [] }, 'malformed', /requests: expected at least one/],
  [{ requests: ['aGk=', 'hi!'] }, 'malformed', /base64.*index 1/],
  [{ extra: 1 }, 'malformed', /unknown field "extra"/],
  [{ requests: ['aGk='] }, 'bad-signature', /cluster/],
])('a command with %j is refused', async (change, code, detail) => {
  const body = JSON.stringify({ ...commandJson(sign(net, newKey(), 1, 'x')), ...change });
  expectProblem(await call(`${url}/v1/commands`, { body }), 400, code, detail);
});

test('a command file reads the same as UTF-16 with a BOM and CRLF', async () => {
  const text = JSON.stringify(commandJson(sign(net, bob, 1, 'bob 1')), null, 2).replaceAll('\n', '\r\n');
  const { json } = await call(`${url}/v1/commands`, { body: Buffer.from(`\uFEFF${text}`, 'utf16le') });
  expect(json.position).toBe(2);
});

test('a command past a limit gets 413, and the largest request is taken', async () => {
  const { requestBytes, requestsPerCommand } = net.cluster.limits;
  const post = (...requests) => postCommand(url, sign(net, newKey(), 1, ...requests));
  expectProblem(await post(randomBytes(requestBytes + 1)), 413, 'too-large', /a request has/);
  expectProblem(await post(...range(0, requestsPerCommand).map(String)), 413, 'too-large', /4097 requests/);
  expect((await post(randomBytes(requestBytes))).status).toBe(200);
});

test.each([
  ['/v1/commitments?from=0', 400, 'malformed', /from: expected a whole number from 1/],
  ['/v1/commitments?from=1e3', 400, 'malformed', /from/],
  ['/v1/commitments?limit=1&limit=2', 400, 'malformed', /limit/],
  ['/v1/commitments?encoding=hex', 400, 'malformed', /"base64" or "utf8"/],
  ['/v1/commitments/99999999999999999999', 400, 'malformed', /position/],
  ['/v1/commitments/%ff', 400, 'malformed', /url/i],
  ['/v1/commitments/900000', 404, 'not-found', /past this replica's last/],
  ['/v1/commitments/900000/receipt', 404, 'not-found', /past/],
  ['/v1/logs/4', 404, 'not-found', /0 to 3/],
  ['/v1/nothing', 404, 'not-found', /openapi/],
  ['/v1/requests', 405, 'method-not-allowed', /takes POST/],
  ['/v1/subscribe', 426, 'upgrade-required', /WebSocket/],
  [`/?${'x'.repeat(20_000)}`, 431, 'headers-too-large', /too long/],
])('GET %# is refused with a problem', async (path, status, code, detail) => {
  expectProblem(await call(url + path), status, code, detail);
});

test('a cluster that only orders answers no query', async () => {
  expectProblem(await call(`${url}/v1/query`, { body: 'x' }), 404, 'no-queries');
});

test('logs come with their exact bytes and a certificate that holds', async () => {
  const { logs, next } = await net.get(1, '/v1/logs/0?limit=2');
  expect(next).toBe(3);
  expect(logs[1].previous).toBe(logs[0].digest);
  for (const { bytes, certificate, ...readable } of logs) {
    const log = decodeLog(Buffer.from(bytes, 'base64'), 4);
    expect({ ...log, bytes: undefined }).toEqual(readable);
    const statement = logStatement(net.cluster.id, log);
    expect(createVerifier(net.cluster).verify(statement, Buffer.from(certificate, 'base64'))).toBe(true);
  }
});

test('decisions and conflicts are served as stored', async () => {
  const { service } = net.nodes[3];
  const signed = (byte) => ({ statement: Buffer.of(byte), signature: Buffer.of(9) });
  await service.transact(() =>
    service.store.conflicts.add({ kind: 'log', replica: 1, first: signed(1), second: signed(2) }),
  );
  expect((await net.get(3, '/v1/conflicts')).conflicts).toEqual([
    {
      kind: 'log',
      replica: 1,
      first: { statement: 'AQ==', signature: 'CQ==' },
      second: { statement: 'Ag==', signature: 'CQ==' },
    },
  ]);
  const [{ payload, proof }] = service.store.consensus.decisions(2, 1, 1);
  expect(await net.get(3, '/v1/decisions?from=2&limit=1')).toEqual({
    decisions: [{ height: 2, payload: payload.toString('base64'), proof: proof.toString('base64') }],
    next: 3,
  });
});

test('every route is in /openapi.json, and answers as it says', async () => {
  const { paths, components } = await net.get(0, '/openapi.json');
  const { digest } = await net.get(0, '/v1/commitments/1');
  const values = { position: 1, digest, key: ann.publicKey, replica: 0, manifest: digest, number: 0 };
  const bodies = { '/v1/commands': JSON.stringify(commandJson(sign(net, bob, 1, 'bob 1'))) };
  const statuses = {};
  for (const [path, methods] of Object.entries(paths)) {
    const target = url + path.replace(/{(\w+)}/g, (_, name) => values[name]);
    const answer = await call(target, methods.post ? { body: bodies[path] ?? 'x' } : {});
    const type = answer.headers['content-type'].split(';')[0];
    const { schema } = (methods.post ?? methods.get).responses[answer.status].content[type];
    const whole = JSON.stringify({ ...schema, $defs: components.schemas }).replaceAll(
      '#/components/schemas',
      '#/$defs',
    );
    // zod compiles patterns without the Unicode flag that JSON Schema asks for.
    const usable = (key, value) => (key === 'pattern' && value.includes('\\p{') ? undefined : value);
    z.fromJSONSchema(JSON.parse(whole, usable)).parse(answer.json ?? answer.text);
    statuses[path] = answer.status;
  }
  expect(statuses).toEqual({
    '/v1/requests': 200,
    '/v1/commands': 200,
    '/v1/commands/{digest}': 200,
    '/v1/proposers/{key}': 200,
    '/v1/commitments': 200,
    '/v1/commitments/{position}': 200,
    '/v1/commitments/{position}/receipt': 200,
    '/v1/commitments/{position}/explanation': 200,
    '/v1/subscribe': 426,
    '/v1/query': 404,
    '/v1/logs/{replica}': 200,
    '/v1/decisions': 200,
    '/v1/conflicts': 200,
    '/v1/epochs': 200,
    '/v1/snapshots': 200,
    '/v1/snapshots/{manifest}': 404,
    '/v1/snapshots/{manifest}/chunks/{number}': 404,
    '/v1/plans': 400,
    '/v1/cluster': 200,
    '/v1/status': 200,
    '/healthz': 200,
    '/readyz': 200,
    '/metrics': 200,
  });
});

test('no URL, command or bytes get a server error, and ordering goes on', async () => {
  const options = { seed: 1, numRuns: 200 };
  const piece = fc.oneof(
    fc.string({ unit: 'binary' }).map(encodeURIComponent),
    fc.constantFrom('1', '0', '-1', '1.5', '%', '%00', '9007199254740991', '9007199254740992', ann.publicKey),
  );
  const routes = [
    'commitments?$',
    'commitments/@?$',
    'commitments/@/receipt',
    'commitments/@/explanation',
    'logs/@?$',
    'decisions?$',
    'commands/@',
    'proposers/@',
    '@',
  ];
  const names = fc.constantFrom('from', 'limit', 'proposer', 'encoding', '__proto__', 'from[]');
  const query = fc.array(
    fc.tuple(names, piece).map((pair) => pair.join('=')),
    { maxLength: 3 },
  );
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...routes), piece, query, async (route, value, pairs) => {
      const { status, json } = await call(
        `${url}/v1/${route.replace('$', pairs.join('&')).replace('@', value)}`,
      );
      expect([200, 400, 404]).toContain(status);
      if (status !== 200) expect(json.code).toMatch(/^(malformed|not-found)$/);
    }),
    options,
  );

  const valid = commandJson(sign(net, newKey(), 1, 'x'));
  const changed = fc
    .tuple(
      fc.constantFrom(...Object.keys(valid), '__proto__'),
      fc.oneof(fc.jsonValue(), fc.maxSafeInteger(), fc.array(fc.base64String())),
    )
    .filter(([, value]) => value !== 1)
    .map(([field, value]) => JSON.stringify({ ...valid, [field]: value }));
  await fc.assert(
    fc.asyncProperty(fc.oneof(changed, fc.json(), fc.uint8Array()), async (body) => {
      expect((await call(`${url}/v1/commands`, { body })).status).toBe(400);
    }),
    options,
  );

  const socket = await rawSocket(url);
  socket.write(Buffer.of(0x16, 3, 1, 0, 5, 1, 2, 3, 4, 5));
  expect(String(Buffer.concat(await socket.toArray()))).toMatch(/^HTTP\/1.1 400 .*"code":"malformed"/s);
  expect((await postRequest(url, 'still here')).status).toBe(200);
});

test('status, readiness and metrics follow the links', async () => {
  const small = await clusterWith({}, { only: [0, 1, 2] });
  const [at] = small.urls;
  await postRequest(at, 'x');
  await until(async () => (await small.status(0)).peers[0].lag === 0);
  const status = await small.status(0);
  expect(status).toMatchObject({
    cluster: small.cluster.id,
    replica: 0,
    ready: true,
    position: 1,
    pending: 0,
  });
  expect(status.peers[0]).toMatchObject({
    replica: 1,
    connected: true,
    position: 1,
    clockOffsetMs: expect.any(Number),
  });
  expect(status.peers[2]).toMatchObject({ replica: 3, connected: false, position: null, lag: null });
  expect(await metric(at, 'phalanx_commitments_total{path="normal"}')).toBe(1);
  expect(await metric(at, 'phalanx_commit_stage_seconds_count{stage="receipt"}')).toBe(1);
  expect(await metric(at, 'phalanx_sync_seconds_count')).toBeGreaterThan(0);
  expect(await metric(at, 'phalanx_peer_connected{peer="3"}')).toBe(0);
  await call(`${at}/v1/commitments/2`);
  expect(await metric(at, 'phalanx_refusals_total{reason="not-found"}')).toBe(1);

  await small.stop(2);
  await until(async () => !(await small.status(0)).ready);
  expectProblem(await call(`${at}/readyz`), 503, 'no-quorum', /3 of 4 replicas.*2, 3/);
  expect((await call(`${at}/healthz`)).status).toBe(200);
});
