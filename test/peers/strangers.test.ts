import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { tlsCredentials } from '../../server/peers/credentials.js';
import { Gate, MAX_WAITING } from '../../server/peers/gate.js';
import { HANDSHAKE_TIMEOUT_MS } from '../../server/peers/wire.js';
import { until } from '../support/basics.js';
import { meshes } from './harness.js';

const upgrade = (clusterId) =>
  `GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${'A'.repeat(22)}==\r\nphalanx-cluster: ${clusterId}\r\nphalanx-version: 1\r\n\r\n`;

/** What comes back before the port hangs up, or at least says something. */
function answerTo(socket, request) {
  socket.on('error', () => {}).write(request);
  return new Promise((resolve) => {
    socket.once('data', resolve).once('close', () => resolve(Buffer.alloc(0)));
  }).finally(() => socket.destroy());
}

test('a stranger gets not one byte, where the same request with a key gets a link', async () => {
  const net = await meshes();
  const a = await net.start(0);
  const request = upgrade(net.cluster.id);
  const overTls = (options) =>
    answerTo(
      connectTls({ host: '127.0.0.1', port: net.port(0), rejectUnauthorized: false, ...options }),
      request,
    );
  const member = tlsCredentials(net.keys[1].seed);

  const strangers = {
    'no certificate': {},
    'its own key': tlsCredentials(randomBytes(32)),
    "the listener's own key": tlsCredentials(net.keys[0].seed),
    "a member's certificate without the key": { cert: member.cert },
    'TLS 1.2': { key: member.key, cert: member.cert, maxVersion: 'TLSv1.2' },
  };
  for (const [name, options] of Object.entries(strangers))
    expect(String(await overTls(options)), name).toBe('');
  expect(String(await answerTo(connect(net.port(0), '127.0.0.1'), request))).toBe('');
  expect(a.changes.filter(([, up]) => up)).toEqual([]);
  expect(String(await overTls(member))).toMatch(/^HTTP\/1.1 101/);
});

test('members link while strangers hold connections open', async () => {
  const net = await meshes();
  const a = await net.start(0, { cluster: net.moved(1, net.unusedPort) });
  const idlers = Array.from({ length: 2 * MAX_WAITING }, () =>
    connect(net.port(0), '127.0.0.1')
      .on('error', () => {})
      .resume(),
  );
  onTestFinished(() => {
    for (const socket of idlers) socket.destroy();
  });
  await until(() => idlers.filter((socket) => !socket.closed).length <= MAX_WAITING);
  await net.start(1);
  await a.linked(1);
});

test('the gate bounds handshakes by rate, by number and by time, and a crowd pushes out its own', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const gate = new Gate();
  let remotePort = 0;
  const arrive = (remoteAddress) => {
    const socket = Object.assign(new EventEmitter(), { remoteAddress, remotePort: remotePort++, open: true });
    socket.destroy = () => {
      socket.open = false;
      socket.emit('close');
    };
    socket.open = gate.admit(socket);
    return socket;
  };
  const crowd = (name, count) => Array.from({ length: count }, () => arrive(name));
  const open = (sockets) => sockets.filter((socket) => socket.open).length;

  const first = crowd('a', 1000);
  expect(open(first)).toBe(50);
  const [slow, member] = [arrive('slow'), arrive('member')];
  gate.pass(member);
  const rest = ['b', 'c', 'd', 'e'].flatMap((name) => crowd(name, 50));
  expect(open([...first, slow, member, ...rest])).toBe(200);
  vi.advanceTimersByTime(1000);
  rest.push(...['a', 'b', 'c'].flatMap((name) => crowd(name, 50)));
  expect(open([...first, slow, ...rest])).toBe(MAX_WAITING);
  expect(slow.open).toBe(true);
  vi.advanceTimersByTime(HANDSHAKE_TIMEOUT_MS);
  expect([open([...first, slow, ...rest]), member.open]).toEqual([0, true]);
});
