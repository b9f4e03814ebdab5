import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import {
  decodeReplicaFrame,
  encodeClientFrame,
  MAX_FRAME_COMMANDS,
  NONCE_BYTES,
} from '../../sdk/protocol/frames.js';
import { Budget } from '../../server/mempool/budget.js';
import { until } from '../support/basics.js';
import { clusterWith, newKey, range, sign } from './helpers.js';

/** A connection's share of it is 32 commands. */
const SMALL_BACKLOG = { limits: { backlogCommands: 128 } };

/** A proposer that sends what it is told to, whatever the answers. */
async function flooder(net, replicas = [0, 1, 2, 3], key = newKey()) {
  const frames = [];
  const sockets = replicas.map(
    (replica) => new WebSocket(`${net.urls[replica].replace('http', 'ws')}/v1/client`),
  );
  onTestFinished(() => {
    for (const socket of sockets) socket.terminate();
  });
  await Promise.all(sockets.map((socket) => once(socket, 'open')));
  sockets[0].on('message', (bytes) => frames.push(decodeReplicaFrame(bytes)));
  const tell = (frame) => {
    for (const socket of sockets) socket.send(encodeClientFrame(frame));
  };
  tell({ kind: 'hello', version: 1, proposer: key.publicKey });
  const ofKind = (kind) => frames.filter((frame) => frame.kind === kind);
  await until(() => ofKind('welcome').length > 0);
  return {
    sockets,
    tell,
    ofKind,
    send(sequences) {
      for (const sequence of sequences)
        tell({ kind: 'commands', bodies: [sign(net, key, sequence, 'x').body] });
    },
    // A command that is read after its execution is answered twice.
    answered: () => [
      ...new Set(ofKind('replies').flatMap(({ replies }) => replies.map(({ sequence }) => sequence))),
    ],
  };
}

const pendingAt = (net, replica) => net.nodes[replica].service.core.status().pending;

test('a flood of many times the backlog is read as room is made, and a light client passes it', async () => {
  const net = await clusterWith({}, SMALL_BACKLOG);
  const [light, ...heavy] = await Promise.all(range(1, 4).map(() => flooder(net)));
  for (const client of heavy) client.send(range(1, 400));
  light.send([1]);
  await until(() =>
    heavy.every((client) => client.answered().length === 400 || client.ofKind('refused').length > 0),
  );
  for (const client of heavy) {
    expect(client.ofKind('refused')).toEqual([]);
    expect(client.answered()).toEqual(range(1, 400));
  }
  expect(light.ofKind('replies')[0].checkpoint.first).toBeLessThan(600);
});

test('a replica that makes no room reads on, and refuses', async () => {
  const net = await clusterWith({}, { ...SMALL_BACKLOG, only: [0] });
  const client = await flooder(net, [0]);
  client.send(range(1, 40));
  client.tell({ kind: 'ask-position', id: 7 });
  await until(
    () => client.ofKind('refused').length > 0 && client.ofKind('position').some(({ id }) => id === 7),
  );
  expect(client.ofKind('refused')[0]).toMatchObject({ sequence: 33, code: 'proposer-share' });
});

test('commands behind a gap do not keep the one that fills it from being read', async () => {
  const net = await clusterWith({}, SMALL_BACKLOG);
  const [client, other] = await Promise.all([flooder(net), flooder(net)]);
  client.send([...range(2, 100), 1]);
  // A replica that stood still would read on in any case.
  for (let sequence = 1; client.answered().length < 100; sequence++) {
    expect(sequence).toBeLessThan(100);
    other.send([sequence]);
    await until(() => other.answered().length === sequence);
  }
  expect(client.ofKind('refused')).toEqual([]);
});

test('commands that were held back count toward flow control once they are released', async () => {
  const net = await clusterWith({}, { ...SMALL_BACKLOG, only: [0] });
  const client = await flooder(net, [0]);
  const [serverEnd] = net.nodes[0].api.websocketServer.clients;
  const pauses = [];
  const { pause } = serverEnd;
  serverEnd.pause = () =>
    pauses.push(net.nodes[0].service.core.status().backlog.commands) && pause.call(serverEnd);
  client.send([...range(2, 30), 1]);
  await until(() => pauses.includes(30));
});

test("replays of a proposer's commands on other connections do not hold up its own", async () => {
  const net = await clusterWith({}, { ...SMALL_BACKLOG, only: [0] });
  const key = newKey();
  const victim = await flooder(net, [0], key);
  const [victimsEnd] = net.nodes[0].api.websocketServer.clients;
  const replayers = await Promise.all(range(1, 20).map(() => flooder(net, [0], key)));
  for (const client of [victim, ...replayers]) {
    client.send(range(1, 5));
    client.tell({ kind: 'ask-position', id: 7 });
  }
  await until(() => replayers.every((client) => client.ofKind('position').some(({ id }) => id === 7)));
  victim.send([6]);
  await until(() => pendingAt(net, 0) === 6);
  expect(victimsEnd.isPaused).toBe(false);
});

test('the largest frame of reservations is read, however small commands must be', async () => {
  const net = await clusterWith({}, { limits: { requestBytes: 64, commandBytes: 256 }, only: [0] });
  const client = await flooder(net, [0]);
  const name = (number) => number.toString(16).padStart(2 * NONCE_BYTES, '0');
  client.tell({
    kind: 'reserve',
    token: name(1),
    heir: name(2),
    names: range(1, MAX_FRAME_COMMANDS).map(name),
  });
  await until(() => client.ofKind('holders').length > 0 || client.sockets[0].readyState !== WebSocket.OPEN);
  expect(client.ofKind('holders')).toHaveLength(1);
});

test('no number of other keys takes away the least part, and an executed command gives its room back', () => {
  const backlog = new Budget({ commands: 4096, bytes: 2 ** 26 }, 0.25);
  const others = range(1, 4000).map((i) => ({ proposer: `key ${i}`, size: 100 }));
  for (const command of others) backlog.charge(command);
  let held = 0;
  const isUsedUpBy = (commands) => {
    for (; held < commands; held++) backlog.charge({ proposer: 'victim', size: 100 });
    return backlog.hasUsedItsPart('victim');
  };
  expect([23, 24].map(isUsedUpBy)).toEqual([false, true]);
  for (const command of others) backlog.refund(command);
  expect([767, 768].map(isUsedUpBy)).toEqual([false, true]);
});
