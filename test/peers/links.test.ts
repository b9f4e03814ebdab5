import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { generateKey } from '../../server/node/keys.js';
import { MAX_FRAME_BYTES } from '../../server/peers/wire.js';
import { until } from '../support/basics.js';
import { meshes, relayTo } from './harness.js';

const MIB = 2 ** 20;
const texts = (end) => end.received.map(({ message }) => String(message));

/** Replicas 0 and 1. Only 0 can dial, so that no crossed dial swaps the link in mid-test. */
async function pair(net, viaPort = net.port(1), changes = {}) {
  const b = await net.start(1, { cluster: net.moved(0, net.unusedPort) });
  const a = await net.start(0, { cluster: net.moved(1, viaPort), ...changes });
  await Promise.all([a.linked(1), b.linked(0)]);
  return [a, b];
}

test('four replicas that dial each other at once settle on links that carry messages both ways', async () => {
  const net = await meshes();
  const ends = await Promise.all([0, 1, 2, 3].map((self) => net.start(self)));
  await until(() => {
    for (const [self, { mesh }] of ends.entries())
      for (const to of ends.keys()) mesh.send(to, [Buffer.of(self)]);
    return ends.every(({ received }) => new Set(received.map(({ from }) => from)).size === 3);
  });
  for (const { received } of ends)
    for (const { from, message } of received) expect([...message]).toEqual([from]);
});

test('a turn too large for one frame arrives whole and in order, in both directions', async () => {
  const [a, b] = await pair(await meshes());
  const messages = [
    Buffer.of(1),
    randomBytes(11 * MIB),
    Buffer.alloc(0),
    randomBytes(11 * MIB),
    Buffer.of(2),
  ];
  a.mesh.send(1, messages);
  b.mesh.send(0, messages);
  for (const { received } of [a, b]) {
    await until(() => received.length === messages.length);
    expect(received.every(({ message }, i) => message.equals(messages[i]))).toBe(true);
  }
});

test('a peer that never shows is reported down, then up when it comes, and again after a restart', async () => {
  const net = await meshes();
  const a = await net.start(0);
  const about1 = () => a.changes.filter(([peer]) => peer === 1).map(([, up]) => up);
  await until(() => about1().length > 0);
  expect(about1()).toEqual([false]);
  expect((await a.problem(1, 'unreachable')).detail).toBe(`127.0.0.1:${net.port(1)}: nothing listens there`);
  for (let run = 0; run < 2; run++) {
    // It cannot dial, so this shows that replica 0 keeps trying.
    const b = await net.start(1, { cluster: net.moved(0, net.unusedPort) });
    await a.linked(1);
    b.mesh.close();
    await until(() => !a.link(1).connected);
  }
  expect(about1()).toEqual([false, true, false, true, false]);
});

test('nothing crosses in the clear; a silent link is dropped and made again, and an idle one is kept', async () => {
  const net = await meshes();
  const idle = await net.start(2, { cluster: net.moved(0, net.unusedPort) });
  const relay = await relayTo(net.port(1));
  const [a, b] = await pair(net, relay.port);
  await idle.linked(0);
  a.mesh.send(1, [Buffer.from('buy 10 ACME')]);
  await until(() => b.received.length === 1);
  for (const secret of ['buy 10 ACME', net.cluster.id])
    expect(Buffer.concat(relay.seen).includes(secret)).toBe(false);

  const earlier = a.changes.length;
  relay.cut = true;
  expect((await a.problem(1, 'dropped')).detail).toBe('it was silent for 5 s');
  relay.cut = false;
  await a.linked(1);
  expect(a.changes.slice(earlier).filter(([peer]) => peer === 2)).toEqual([]);
});

test('both ends name another cluster and another version', async () => {
  const net = await meshes();
  const a = await net.start(0);
  const b = await net.start(1, { cluster: { ...net.cluster, id: 'ab'.repeat(32) } });
  const c = await net.start(2, { version: 2 });
  expect((await a.problem(1, 'wrong-cluster')).detail).toContain('ab'.repeat(32));
  expect((await b.problem(0, 'wrong-cluster')).detail).toContain(`its cluster id is ${net.cluster.id}`);
  expect((await a.problem(2, 'incompatible-version')).detail).toBe('it speaks protocol version 2, not 1');
  expect((await c.problem(0, 'incompatible-version')).detail).toBe('it speaks protocol version 1, not 2');
  expect([a, b, c].flatMap(({ changes }) => changes.filter(([, up]) => up))).toEqual([]);
});

test("an impostor at a member's address is named, and is told that its key was refused", async () => {
  const net = await meshes();
  const a = await net.start(0);
  const key = generateKey();
  const impostor = await net.start(1, { seed: key.seed });
  expect((await a.problem(1, 'wrong-key')).detail).toContain(key.publicKey);
  await impostor.problem(0, 'key-refused');
});

test("one member cannot stand in at another's address", async () => {
  const net = await meshes();
  await net.start(2);
  const a = await net.start(0, { cluster: net.moved(1, net.port(2)) });
  expect((await a.problem(1, 'wrong-key')).detail).toContain(net.keys[2].publicKey);
});

test('a peer that does not read loses its link, and input is held back while turns are', async () => {
  const [a, b] = await pair(await meshes());
  b.held = [];
  let sentMib = 0;
  for (; a.link(1).connected && sentMib < 256; sentMib++) {
    a.mesh.send(1, [Buffer.alloc(MIB)]);
    if (a.link(1).connected) await new Promise((resolve) => setTimeout(resolve, 2));
  }
  expect(a.link(1).problem).toEqual({ code: 'dropped', detail: 'it left 64 MiB unread' });
  a.mesh.close();
  // With no chance to read more, these turns show how much was queued.
  while (b.held.length > 0) b.held.shift()();
  expect(b.received.length).toBeLessThanOrEqual(17);
});

test('a link that was held back reads on when the queue drains', async () => {
  const [a, b] = await pair(await meshes());
  b.held = [];
  for (let i = 0; i < 40; i++) a.mesh.send(1, [Buffer.alloc(MIB, i)]);
  await until(() => b.mesh.peers.get(0).inbox.full);
  const [turn] = b.held;
  b.held = undefined;
  turn();
  await until(() => b.received.length === 40);
  expect(b.received.map(({ message }) => message[0])).toEqual([...Array(40).keys()]);
});

test.each([
  ['a text frame', 'hello', 'text frame'],
  ['a length past the end of the frame', Buffer.of(0, 0, 0, 9, 1), 'malformed frame'],
  ['a frame over the limit', Buffer.alloc(MAX_FRAME_BYTES + 1), 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'],
])('%s from a member costs it the link and nothing else', async (_, frame, reason) => {
  const net = await meshes();
  const details = [];
  const a = await net.start(0, { changed: ({ problem }) => details.push(problem?.detail) });
  (await net.dialAs(1, 0)).send(frame);
  await until(() => details.some((detail) => detail?.includes(reason)));
  (await net.dialAs(1, 0)).send(Buffer.of(0, 0, 0, 2, 104, 105));
  await until(() => a.received.length > 0);
  expect(texts(a)).toEqual(['hi']);
});

test('a delay holds frames back, in order', async () => {
  const [a, b] = await pair(await meshes(), undefined, { delayMs: [0, 300] });
  const sentAtMs = performance.now();
  for (const text of ['1', '2', '3']) a.mesh.send(1, [Buffer.from(text)]);
  await until(() => b.received.length > 0);
  expect(performance.now() - sentAtMs).toBeGreaterThan(250);
  await until(() => b.received.length === 3);
  expect(texts(b)).toEqual(['1', '2', '3']);
});
