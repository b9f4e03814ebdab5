import { randomBytes } from 'node:crypto';
import dns from 'node:dns';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { request } from 'node:https';
import { createServer, isIP } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { transportOptions } from '../../server/api/http/transport.js';
import { apiSettingsSchema } from '../../server/api/settings.js';
import { hostAndPort } from '../../server/node/addresses.js';
import { tlsCredentials } from '../../server/peers/credentials.js';
import { scratchFolder, until } from '../support/basics.js';
import { prefixProxy } from '../support/prefix-proxy.js';
import {
  call,
  clusterWith,
  expectProblem,
  newKey,
  postCommand,
  postRequest,
  rawSocket,
  SECOND_ADDRESS,
  sign,
  subscribe,
} from './helpers.js';

function canListenOn(host) {
  const server = createServer().listen(0, host);
  return once(server, 'listening').then(
    () => Boolean(server.close()),
    () => false,
  );
}

/** A self-signed certificate in files as `save` writes them, and a client's options to trust it. */
function tlsFiles(save = (text) => text) {
  const { cert, key } = tlsCredentials(randomBytes(32));
  const folder = scratchFolder();
  const files = { tlsCertificateFile: join(folder, 'cert.pem'), tlsKeyFile: join(folder, 'key.pem') };
  writeFileSync(files.tlsCertificateFile, save(cert));
  writeFileSync(files.tlsKeyFile, save(key));
  return { files, trust: { ca: cert, servername: 'phalanx' } };
}

test('serves HTTPS and WSS, from files saved as UTF-16 with CRLF too', async () => {
  const { files, trust } = tlsFiles((text) =>
    Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  );
  const net = await clusterWith(
    {},
    { settings: (replica) => ({ api: replica === 0 ? files : {} }), only: [1, 2] },
  );
  await net.start(0);
  const url = net.urls[0].replace('http:', 'https:');
  const subscriber = await subscribe(url, '', trust);
  const [response] = await once(
    request(`${url}/v1/requests`, { method: 'POST', ...trust }).end('x'),
    'response',
  );
  expect(JSON.parse(String(Buffer.concat(await response.toArray()))).position).toBe(1);
  await until(() => subscriber.positions().includes(1));
});

test('a TLS mistake is named at start', () => {
  const [{ files }, other, empty] = [tlsFiles(), tlsFiles(), tlsFiles(() => '')];
  const startWith = (settings) => () => transportOptions(apiSettingsSchema.parse(settings));
  expect(startWith({ tlsKeyFile: files.tlsKeyFile })).toThrow(/set together/);
  expect(startWith({ ...files, tlsKeyFile: `${files.tlsKeyFile}x` })).toThrow(/tlsKeyFile: cannot read/);
  expect(startWith({ ...files, tlsKeyFile: other.files.tlsKeyFile })).toThrow(/mismatch/);
  expect(startWith(empty.files)).toThrow(/empty/);
});

test('any origin is allowed by default, and a list keeps other pages from posting or subscribing', async () => {
  const allowed = 'https://app.example';
  const settings = (replica) => ({ api: { drainMs: 0, ...(replica === 0 && { corsOrigins: [allowed] }) } });
  const [listed, open] = (await clusterWith({}, { settings, only: [0, 1] })).urls;
  const post = (url, origin) => postRequest(url, 'x', { query: '?wait=false', headers: { origin } });
  expect((await post(open, 'https://other.example')).headers).toMatchObject({
    'access-control-allow-origin': '*',
    'access-control-expose-headers': 'location, retry-after',
  });
  expect((await post(listed, allowed)).headers['access-control-allow-origin']).toBe(allowed);
  expect((await post(listed, listed)).status).toBe(202);
  expectProblem(await post(listed, 'https://other.example'), 403, 'origin-not-allowed');
  await subscribe(listed, '', { origin: allowed });
  await expect(subscribe(listed, '', { origin: 'null' })).rejects.toThrow('403');
  const headers = {
    origin: allowed,
    'access-control-request-method': 'POST',
    'access-control-request-headers': 'idempotency-key',
  };
  const preflight = await call(`${listed}/v1/requests`, { method: 'OPTIONS', headers });
  expect([preflight.status, preflight.headers['access-control-allow-headers']]).toEqual([
    204,
    'idempotency-key',
  ]);
});

test('closing refuses new work, lets a waiting request commit, and tells subscribers', async () => {
  const net = await clusterWith({ drainMs: 100_000, waitMs: 100_000 }, { only: [0, 1] });
  const [url] = net.urls;
  const subscriber = await subscribe(url);
  const closed = once(subscriber.socket, 'close');
  const waiting = postRequest(url, 'in flight', { agent: new Agent({ keepAlive: true }) });
  await until(async () => (await net.status(0)).pending === 1);
  const stopped = net.stop(0);
  await until(async () => (await call(`${url}/readyz`)).json.code === 'shutting-down');
  expectProblem(await postRequest(url, 'late'), 503, 'shutting-down');
  await net.start(2);
  expect((await waiting).json.position).toBe(1);
  expect((await closed)[0]).toBe(1001);
  await stopped;
});

test('when the drain runs out, a waiting request gets 202, and no silent client keeps the replica up', async () => {
  const net = await clusterWith({ drainMs: 20, waitMs: 600_000 }, { only: [0] });
  const [url] = net.urls;
  (await subscribe(url)).socket.pause();
  await rawSocket(url);
  (await rawSocket(url)).write('POST /v1/requests HTTP/1.1\r\nhost: x\r\ncontent-length: 9\r\n\r\nhalf');
  const waiting = postRequest(url, 'in flight');
  await until(async () => (await net.status(0)).pending === 1);
  await net.stop(0);
  const { status, headers } = await waiting;
  expect(status).toBe(202);
  await net.start(0);
  expect((await call(url + headers.location)).json.status).toBe('pending');
});

test('both addresses of localhost share one connection limit, and close together', async () => {
  const addresses = ['127.0.0.1', (await canListenOn('::1')) ? '::1' : SECOND_ADDRESS];
  const found = addresses.map((address) => ({ address, family: isIP(address) }));
  const { lookup } = dns;
  // Many machines give localhost one address.
  vi.spyOn(dns, 'lookup').mockImplementation((host, options, done) =>
    host === 'localhost' && options.all ? done(null, found) : lookup(host, options, done),
  );
  vi.spyOn(dns.promises, 'lookup').mockResolvedValue(found);
  onTestFinished(() => vi.restoreAllMocks());
  const net = await clusterWith({ host: 'localhost', maxConnections: 2, addressShare: 1 }, { only: [0] });
  const { port } = new URL(net.urls[0]);
  const urls = addresses.map((address) => `http://${hostAndPort(address, port)}`);
  // The check for readiness has left a connection open.
  const { server } = net.nodes[0].api;
  server.closeAllConnections();
  const admitted = (url) => until(() => subscribe(url).catch(() => undefined));
  const subscribers = [await admitted(urls[0]), await admitted(urls[1])];
  for (const url of urls) expectProblem(await call(`${url}/healthz`), 429, 'too-many-connections');
  subscribers[0].socket.terminate();
  await until(async () => (await call(`${urls[1]}/healthz`)).status === 200);
  subscribers[1].socket.pause();
  await net.stop(0);
  for (const url of urls) await expect(call(`${url}/healthz`)).rejects.toThrow('ECONNREFUSED');
});

test('426 and 405 have the headers that HTTP demands', async () => {
  const [url] = (await clusterWith({}, { only: [0] })).urls;
  for (const path of ['/v1/subscribe', '/v1/client']) {
    const { status, headers } = await call(url + path, { headers: { connection: 'keep-alive' } });
    expect([status, headers.upgrade, headers.connection]).toEqual([426, 'websocket', 'upgrade']);
    expect((await call(url + path)).headers.connection).toBe('upgrade, close');
  }
  expect((await call(`${url}/v1/status`, { method: 'PUT' })).headers.allow).toBe('GET, HEAD');
  expect((await call(`${url}/v1/status`, { method: 'HEAD' })).status).toBe(200);
  expect((await call(`${url}/v1/requests`, { method: 'HEAD' })).headers.allow).toBe('POST');
});

test.each([
  ['keeps Host', (headers) => headers],
  ['adds X-Forwarded-For', ({ host: _, ...rest }) => ({ ...rest, 'x-forwarded-for': '127.0.0.1' })],
])('Location and OpenAPI keep the prefix of a proxy that %s', async (_, forward) => {
  const net = await clusterWith({}, { only: [0] });
  const base = await prefixProxy(net.urls[0], '/r0', forward);
  const answers = {
    requests: await postRequest(base, 'x', { query: '?wait=false' }),
    commands: await postCommand(base, sign(net, newKey(), 1, 'x'), '?wait=false'),
  };
  for (const [route, { headers, json }] of Object.entries(answers)) {
    const asked = await call(new URL(headers.location, `${base}/v1/${route}?wait=false`));
    expect(asked.json).toEqual({ status: 'pending', digest: json.digest });
  }
  const { servers } = (await call(`${base}/openapi.json`)).json;
  expect(new URL(servers[0].url, `${base}/openapi.json`).href).toBe(`${base}/`);
});
