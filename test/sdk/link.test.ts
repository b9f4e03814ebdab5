// One link, with its heartbeats counted by hand.
import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { Link } from '../../sdk/link.js';
import { ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { encodeReplicaFrame } from '../../sdk/protocol/frames.js';
import { until } from '../support/basics.js';

const heartbeat = { kind: 'position', id: 0, position: 0 };
const replies = {
  kind: 'replies',
  checkpoint: { first: 1, count: 1, root: ZERO_HASH },
  signature: new Uint8Array(64),
  replies: [],
};

async function openLink() {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(server, 'listening');
  const wire = [];
  let socket;
  server.on('connection', (accepted, request) => {
    socket = accepted.on('error', () => {});
    request.socket.on('data', (bytes) => wire.push(Buffer.from(bytes)));
    const welcome = { cluster: ZERO_HASH, replica: 0, position: 0, nextSequence: 1, highestSequence: 0 };
    socket.send(encodeReplicaFrame({ kind: 'welcome', ...welcome }, 2));
  });
  let received = 0;
  const host = {
    cluster: { epoch: 0, epochId: ZERO_HASH },
    clusterId: ZERO_HASH,
    proposer: ZERO_HASH,
    received: () => received++,
    dropped() {},
  };
  const link = new Link(ZERO_HASH, [`http://127.0.0.1:${server.address().port}`], host);
  onTestFinished(() => {
    link.close();
    server.close();
  });
  link.open();
  await until(() => link.isUp);
  return {
    link,
    wire,
    async deliver(...frames) {
      const goal = received + frames.length;
      for (const frame of frames) socket.send(encodeReplicaFrame(frame));
      await until(() => received === goal);
    },
    /** The heartbeats that are missed before the link gives up. Resolves once it is up again. */
    async silence() {
      let beats = 0;
      for (; link.isUp; beats++) link.beat();
      await until(() => link.isUp);
      return beats - 1;
    },
  };
}

test('a silent drop takes no longer to notice than the first, once the link has worked between', async () => {
  const { deliver, silence } = await openLink();
  for (const traffic of [[], [heartbeat, heartbeat], [replies], [heartbeat, heartbeat]]) {
    await deliver(...traffic);
    expect(await silence()).toBe(5);
  }
});

test('a large frame on a slow link gets more time at each attempt, and so does the one behind it', async () => {
  const { link, deliver, silence } = await openLink();
  expect([await silence(), await silence()]).toEqual([5, 10]);
  for (let beats = 0; beats < 15; beats++) link.beat();
  await deliver(replies);
  expect(await silence()).toBe(30);
});

test('a replica that sends frames without end loses its link', async () => {
  let nowMs = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
  onTestFinished(() => clock.mockRestore());
  const { link, deliver } = await openLink();
  await deliver(...Array(1999).fill(heartbeat));
  nowMs = 1000;
  await deliver(...Array(2000).fill(heartbeat));
  expect(link.isUp).toBe(true);
  link.receive(encodeReplicaFrame(heartbeat));
  expect([link.isUp, link.problem]).toEqual([false, 'it sent far more frames than it was asked for']);
});

test('each frame has a mask of its own, on loopback too', async () => {
  const { link, wire } = await openLink();
  const HELLO_BYTES = 6 + 34 + 6 + 37;
  for (let i = 0; i < 8; i++) link.send(Uint8Array.of(0));
  const frames = await until(() => Buffer.concat(wire).length === HELLO_BYTES + 8 * 7 && Buffer.concat(wire));
  const masks = Array.from({ length: 8 }, (_, i) => frames.readUInt32BE(HELLO_BYTES + 7 * i + 2));
  expect(new Set(masks).size).toBe(8);
});

test('a replica that hangs up at once is dialled less and less often, whatever it has sent', async () => {
  const { link, deliver, silence } = await openLink();
  const pauses = [];
  for (let attempt = 0; attempt < 4; attempt++) {
    await deliver(heartbeat, heartbeat, replies);
    pauses.push(link.retryMs);
    await silence();
  }
  expect(pauses).toEqual([50, 100, 200, 400]);
  link.welcomedAtMs -= 2000;
  await deliver(heartbeat);
  expect(link.retryMs).toBe(50);
});
