import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { connect } from 'node:net';
import { expect, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { toBase64, toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { requestsOf, signatureOf } from '../../sdk/protocol/command.js';
import { decodeReplicaFrame, encodeClientFrame } from '../../sdk/protocol/frames.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';

export const newKey = () => signingKey(randomBytes(32));

/** A cluster that lasts as long as the running test. */
export async function clusterWith(api = {}, options = {}) {
  const net = await startCluster({ settings: { api: { drainMs: 0, ...api } }, ...options });
  onTestFinished(() => net.close());
  return net;
}

export function sign(net, key, sequence, ...requests) {
  const bytes = requests.map((request) => (typeof request === 'string' ? utf8(request) : request));
  return signCommand(net.cluster.id, key, sequence, bytes);
}

export const commandJson = (command) => ({
  proposer: command.proposer,
  sequence: command.sequence,
  requests: requestsOf(command.body).map(toBase64),
  signature: toHex(signatureOf(command)),
});

/** Unlike fetch, this sends any header, and from any loopback address (`localAddress`). */
export async function call(url, { body, ...options } = {}) {
  const sent = request(url, { agent: false, method: body === undefined ? 'GET' : 'POST', ...options });
  const [response] = await once(sent.end(body), 'response');
  sent.on('error', () => {});
  const text = Buffer.concat(await response.toArray()).toString();
  const { statusCode: status, headers } = response;
  return {
    status,
    headers,
    text,
    json: text && /json/.test(headers['content-type']) ? JSON.parse(text) : undefined,
  };
}

export const postRequest = (url, body, { query = '', ...options } = {}) =>
  call(`${url}/v1/requests${query}`, { body, ...options });

export const postCommand = (url, command, query = '') =>
  call(`${url}/v1/commands${query}`, { body: JSON.stringify(commandJson(command)) });

export function expectProblem(answer, status, code, detail = /./) {
  expect(answer.json).toEqual({
    title: expect.any(String),
    status,
    code,
    detail: expect.stringMatching(detail),
  });
  expect(answer.status).toBe(status);
  expect(answer.headers['content-type']).toMatch(/^application\/problem\+json/);
  if (status === 429 || status === 503) expect(answer.headers['retry-after']).toBe('1');
}

/** `frames` grows as they arrive. Rejects with "Unexpected server response: STATUS" if it is refused. */
export async function subscribe(url, query = '', options = {}) {
  const socket = new WebSocket(`${url.replace('http', 'ws')}/v1/subscribe${query}`, options);
  const frames = [];
  socket.on('message', (data, binary) => frames.push(binary ? 'binary' : JSON.parse(data.toString())));
  await once(socket, 'open');
  onTestFinished(() => socket.terminate());
  const commitments = () => frames.filter(({ type }) => type === 'commitment');
  return { socket, frames, commitments, positions: () => commitments().map(({ position }) => position) };
}

/** The SDK's socket, once it is welcomed. `frames` grows as they arrive. */
export async function openClientSocket(url, proposer = newKey().publicKey) {
  const socket = new WebSocket(`${url.replace('http', 'ws')}/v1/client`);
  onTestFinished(() => socket.terminate());
  const frames = [];
  socket.on('message', (bytes) => frames.push(decodeReplicaFrame(bytes))).on('error', () => {});
  await once(socket, 'open');
  socket.send(encodeClientFrame({ kind: 'hello', version: 1, proposer }));
  const first = (kind) => until(() => frames.find((frame) => frame.kind === kind));
  await first('welcome');
  return { socket, frames, first };
}

/** A TCP connection that reads nothing until the test does. */
export async function rawSocket(url, localAddress = '127.0.0.1') {
  const socket = connect({ host: '127.0.0.1', port: Number(new URL(url).port), localAddress });
  await once(socket, 'connect');
  onTestFinished(() => void socket.destroy());
  return socket.on('error', () => {});
}

export async function metric(url, series) {
  const line = (await call(`${url}/metrics`)).text.split('\n').find((text) => text.startsWith(`${series} `));
  return line === undefined ? undefined : Number(line.slice(series.length));
}

export const range = (first, last) => Array.from({ length: last - first + 1 }, (_, i) => first + i);

/** Only Linux answers on every address of 127.0.0.0/8. */
export const HAS_SECOND_ADDRESS = process.platform === 'linux';
export const SECOND_ADDRESS = '127.0.0.2';

/** Has so many small commands committed, from several proposers, each sent to every running replica. */
export async function commitMany(net, count) {
  const services = net.nodes.flatMap((node) => node?.service ?? []);
  const keys = range(1, 4).map(newKey);
  const start = services[0].receiptPosition;
  for (let sent = 0; sent < count; ) {
    for (const last = Math.min(count, sent + 1000); sent < last; sent++) {
      const command = sign(net, keys[sent % 4], Math.floor(sent / 4) + 1, `request ${sent}`);
      for (const service of services) void service.submit(command, { sentToAll: true });
    }
    await until(() => services.every(({ receiptPosition }) => receiptPosition === start + sent));
  }
}
