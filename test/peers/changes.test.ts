// The peers that a replica links to change with its plans and epochs.
import { once } from 'node:events';
import { connect } from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { encodeEpochMessage, inEpoch } from '../../server/epochs/messages.js';
import { tlsCredentials } from '../../server/peers/credentials.js';
import { packFrames } from '../../server/peers/wire.js';
import { until } from '../support/basics.js';
import { meshes, relayTo } from './harness.js';

/** Sends until one arrives, since a message is lost when crossed dials swap a link. Returns whom it was from. */
async function senderSeen(from, to, receiver) {
  receiver.received.length = 0;
  return until(() => {
    from.mesh.send(to, [Buffer.of(1)]);
    return receiver.received[0];
  }).then((message) => message.from);
}

test('a newcomer is refused, linked once it is wanted, and refused again, while other links stay up', async () => {
  const net = await meshes(5);
  const a = await net.start(0);
  await net.start(1, { cluster: net.moved(0, net.unusedPort) });
  await a.linked(1);
  const earlier = a.changes.length;
  const newcomer = await net.start(4);
  await newcomer.problem(0, 'key-refused');

  a.linkTo([1, 4]);
  expect([await senderSeen(newcomer, 0, a), await senderSeen(a, 4, newcomer)]).toEqual([4, 0]);

  a.linkTo([1]);
  expect(a.mesh.status()).toMatchObject([{ replica: 1, key: net.members[1].key, connected: true }]);
  expect(a.changes.at(-1)).toEqual([4, false]);
  await newcomer.problem(0, 'key-refused');
  for (const unwanted of [2, 4])
    await expect(net.dialAs(unwanted, 0)).rejects.toMatchObject({ code: 'key-refused' });
  expect(a.changes.slice(earlier).filter(([peer]) => peer === 1)).toEqual([]);
});

test('a peer that has moved is dialled at its new address', async () => {
  const net = await meshes();
  await net.start(1, { cluster: net.moved(0, net.unusedPort) });
  const a = await net.start(0, { cluster: net.moved(1, net.unusedPort) });
  await a.problem(1, 'unreachable');
  const relay = await relayTo(net.port(1));
  a.mesh.linkTo(new Map([[1, net.moved(1, relay.port).replicas[1]]]), net.keys[0].seed);
  await a.linked(1);
  expect(relay.seen.length).toBeGreaterThan(0);
});

test('a replica with a new key is linked under that key alone', async () => {
  const net = await meshes(5);
  net.members[4].peer = net.members[0].peer;
  const [a, b] = [await net.start(0), await net.start(1)];
  b.linkTo([0, 4]);
  expect(await senderSeen(a, 1, b)).toBe(0);
  await b.problem(4, 'wrong-key');
  const halfway = connect({
    port: net.port(0),
    host: '127.0.0.1',
    rejectUnauthorized: false,
    ...tlsCredentials(net.keys[1].seed),
  });
  await once(halfway.on('error', () => {}).resume(), 'session');

  a.linkTo([1], 4);
  halfway.write(
    `GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${'A'.repeat(22)}==\r\nphalanx-cluster: ${net.cluster.id}\r\nphalanx-version: 1\r\n\r\n`,
  );
  const answer = await new Promise((resolve) =>
    halfway.once('data', resolve).once('close', () => resolve('')),
  );
  expect(String(answer)).toBe('');
  expect((await b.problem(0, 'wrong-key')).detail).toContain(net.members[4].key);
  expect([await senderSeen(a, 1, b), await senderSeen(b, 4, a)]).toEqual([4, 1]);
});

test('newcomers that dial each other and a first member at once keep the same links', async () => {
  const net = await meshes(7);
  const numbers = [0, 4, 5, 6];
  const ends = await Promise.all(numbers.map((self) => net.start(self)));
  for (const [i, end] of ends.entries()) end.linkTo(numbers.toSpliced(i, 1));
  const linkOf = (i, j) => ends[i].mesh.peers.get(numbers[j]).link;
  for (const [i, a] of ends.entries()) {
    for (const [j, b] of [...ends.entries()].slice(0, i)) {
      expect([await senderSeen(a, numbers[j], b), await senderSeen(b, numbers[i], a)]).toEqual([
        numbers[i],
        numbers[j],
      ]);
      const [near, far] = await until(() => {
        const [near, far] = [linkOf(i, j), linkOf(j, i)];
        return near.connection.socket.localPort === far.connection.socket.remotePort && [near, far];
      });
      // Were they to differ, each would close the link that the other keeps.
      expect(near.isPreferred).toBe(far.isPreferred);
    }
  }
});

test('a replica of version 0.1.0 is sent nothing of epochs', async () => {
  const net = await meshes();
  const a = await net.start(0);
  const released = new WebSocket(net.members[0].peer, {
    ...tlsCredentials(net.keys[1].seed),
    rejectUnauthorized: false,
    headers: { 'phalanx-cluster': net.cluster.id, 'phalanx-version': '1' },
  });
  onTestFinished(() => released.terminate());
  const frames = [];
  released.on('message', (frame) => frame.length > 0 && frames.push(frame));
  await a.linked(1);
  const plain = Uint8Array.of(0, 0, 7);
  const outlook = encodeEpochMessage({ kind: 'outlook', outlook: { newest: 1, decidedIn: 0, plans: [] } });
  a.mesh.send(1, [outlook, inEpoch(1, plain), inEpoch(0, plain), inEpoch(300, plain)]);
  await until(() => frames.length > 0);
  expect(frames).toEqual(packFrames([plain]).map((frame) => Buffer.from(frame)));
  expect(a.link(1).features).toEqual([]);
});

test('retired keys are charged to one allowance, and each member to its own', async () => {
  const net = await meshes(5);
  const retired = [3, 4].map((replica) => net.members[replica].key);
  const a = await net.start(0, { isRetired: (key) => retired.includes(key) });
  a.linkTo([1, 2, 3, 4]);
  const inboxes = [1, 2, 3, 4].map((replica) => a.mesh.peers.get(replica).inbox);
  // A debt of minutes.
  for (let i = 0; i < 500; i++) for (const at of [0, 2]) inboxes[at].charge(200);
  expect(inboxes.map(({ full }) => full)).toEqual([true, false, true, true]);
});
