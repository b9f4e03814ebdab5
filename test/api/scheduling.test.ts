import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { encodeClientFrame } from '../../sdk/protocol/frames.js';
import { FairQueue } from '../../server/api/scheduling/fair-queue.js';
import { waitFor } from '../../server/api/scheduling/http-line.js';
import { LightClients } from '../../server/api/scheduling/light-clients.js';
import { Pace } from '../../server/api/scheduling/pace.js';
import { intakeSliceMs } from '../../server/api/scheduling/queues.js';
import { RightOfWay } from '../../server/api/scheduling/right-of-way.js';
import { Valve } from '../../server/api/socket/valve.js';
import { until } from '../support/basics.js';
import {
  call,
  clusterWith,
  commandJson,
  expectProblem,
  newKey,
  openClientSocket,
  postRequest,
  range,
  rawSocket,
  sign,
} from './helpers.js';

/** Runs jobs that seem to take the given times, and returns their names in the order in which they ran. */
async function run(jobs, limit = undefined) {
  vi.useFakeTimers({ toFake: ['performance', 'setTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const queue = new FairQueue(limit);
  const connections = new Map();
  const ran = [];
  for (const [address, name, costMs] of jobs) {
    connections.set(name, connections.get(name) ?? {});
    queue.push({ address, connection: connections.get(name) }, (isLate) => {
      ran.push({ name, isLate, atMs: performance.now() });
      vi.advanceTimersByTime(costMs);
    });
  }
  while (ran.length < jobs.length) {
    await new Promise(setImmediate);
    if (vi.getTimerCount() > 0) vi.advanceTimersToNextTimer();
  }
  return ran;
}

const many = (count, job) => Array(count).fill(job);
const order = (ran) => ran.map(({ name }) => name).join('');

test('connections get equal time, however dear their jobs are', async () => {
  expect(order(await run([...many(3, ['x', 'A', 4]), ...many(8, ['x', 'b', 1])]))).toBe('AbbbbAbbbbA');
});

test('an address gets no more time for having many connections', async () => {
  const crowd = ['a', 'b', 'c', 'd'].map((name) => ['x', name, 1]);
  expect(order(await run([...crowd, ...many(3, ['y', 'Z', 1])]))).toBe('aZbZcZd');
});

test('a limited queue has its burst, then its share, and tells jobs that waited too long', async () => {
  const ran = await run(many(40, ['x', 'a', 10]), { share: 0.1, burstMs: 50 });
  expect(ran[5].atMs - ran[0].atMs).toBe(50);
  expect(Math.round(ran[30].atMs - ran[20].atMs)).toBe(1000);
  expect(ran.map(({ isLate }) => isLate)).toEqual(ran.map(({ atMs }) => atMs - ran[0].atMs > 2000));
  expect(ran.at(-1).isLate).toBe(true);
});

test.each([
  ['long turns under load', 10, 200, 20],
  ['very long turns under load', 500, 200, 40],
  ['short turns under load', 0, 200, 2],
  ['long turns with few commands on their way', 10, 1, 2],
])('%s leave clients a slice to match', async (_, turnMs, load, sliceMs) => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const queue = new FairQueue(undefined, (waitedMs) => intakeSliceMs(waitedMs, load));
  const client = { address: 'x', connection: {} };
  let ran = 0;
  for (const _ of range(1, 100)) queue.push(client, () => vi.advanceTimersByTime(++ran && 1));
  vi.advanceTimersByTime(turnMs);
  await new Promise(setImmediate);
  const ranInOneSlice = ran;
  while (queue.hasJobs) await new Promise(setImmediate);
  expect(ranInOneSlice).toBe(sliceMs);
});

const COMMAND = { body: new Uint8Array(200), requestCount: 1 };
const COST_MS = 0.15;
/** What 6% of the time takes in a second. */
const PART = 400;

/**
 * Runs clients on a false clock, and gives each one's commands a second and longest wait over the last 4 s of 6.
 * A client has `burst` more to send every `everyMs`, of which at most one is read every `readEveryMs`.
 * One with `inFlight` sends whenever fewer than that are unanswered.
 * For each that is read, the cluster orders `spread`. It executes `capacity` a second, none sooner than `commitMs`.
 * Unless that is given it is slow however little it is sent, so heavy clients get their least part.
 */
function contend(clients, { spread = 1, capacity = 2000, commitMs = 1e9, roundTripMs = 0, syncMs = 0 } = {}) {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const replica = { receiptPosition: 0, cluster: { replicas: range(1, 4) } };
  const pace = new Pace();
  const rightOfWay = new RightOfWay(replica, pace);
  const onTheirWay = [];
  let [position, busyUntilMs] = [0, 0];
  if (commitMs === 1e9) {
    pace.observe({ position, load: 1, roundTripMs, syncMs });
    onTheirWay.push({ atMs: commitMs });
    vi.advanceTimersByTime(1000);
  }
  const all = clients.map((client) => ({ address: 'x', burst: 1, ...client, connection: {}, unread: 0 }));
  const commitsMs = [];
  const results = all.map(() => ({ rate: 0, waitMs: 0 }));
  for (let ms = 0; ms < 6000; ms++, vi.advanceTimersByTime(1)) {
    for (; onTheirWay[0]?.atMs <= ms; position++) {
      const { client } = onTheirWay.shift();
      if (client.inFlight) client.unread++;
    }
    pace.observe({ position, load: onTheirWay.length, roundTripMs, syncMs });
    all.forEach((client, index) => {
      if (ms === 0) client.unread = client.inFlight ?? 0;
      const { everyMs, burst, fromMs = 0, readEveryMs, stall = [0, 0] } = client;
      if (ms >= fromMs && ms % everyMs === index % everyMs) client.unread += burst;
      for (; client.unread > 0 && !(ms >= stall[0] && ms < stall[1]); client.unread--) {
        if (readEveryMs && ms < client.readAtMs + readEveryMs) break;
        client.turn ??= rightOfWay.book(client, COMMAND.body.length);
        const waitMs = client.turn.waitMs();
        if (ms >= 2000) results[index].waitMs = Math.max(results[index].waitMs, waitMs);
        if (waitMs > 0) break;
        client.turn.tookCommand(COMMAND, COST_MS, true, client.unread > 1);
        client.turn = undefined;
        client.readAtMs = ms;
        replica.receiptPosition += spread;
        busyUntilMs = Math.max(busyUntilMs, ms) + 1000 / capacity;
        onTheirWay.push({ client, atMs: busyUntilMs + commitMs });
        if (ms >= 2000 && index === 0) commitsMs.push(busyUntilMs + commitMs - ms);
        if (ms >= 2000) results[index].rate += 1 / 4;
      }
    });
  }
  return Object.assign(results, { firstsMedianMs: commitsMs.sort((a, b) => a - b)[commitsMs.length >> 1] });
}

const LIGHT = { everyMs: 50 };
const totalOf = (results) => results.reduce((sum, { rate }) => sum + rate, 0);

test.each([
  ['the commands of one connection', many(1, { everyMs: 1, burst: 2 })],
  ['8 connections', many(8, { everyMs: 4 })],
  ['64 connections that send in bursts', many(64, { everyMs: 1000, burst: 32 })],
  ['64 connections whose bursts are read slowly', many(64, { everyMs: 1000, burst: 32, readEveryMs: 20 })],
  ['50 light connections at another address', many(50, { everyMs: 100, address: 'y' })],
])('%s get one part of the time, in equal shares, while a light client is there', (_, heavy) => {
  const [light, ...rest] = contend([LIGHT, ...heavy]);
  expect(light).toEqual({ rate: 20, waitMs: 0 });
  expect((totalOf(rest) * (rest.length > 1 ? 4 : 1)) / PART).toBeCloseTo(1, 0.6);
  for (const { rate } of rest) expect((rate * rest.length) / totalOf(rest)).toBeCloseTo(1, 0.4);
});

test.each([
  ['one heavy connection', many(1, { everyMs: 1, burst: 2 })],
  ['heavy connections', many(4, { everyMs: 200, burst: 100 })],
  ['busy connections', many(64, { everyMs: 600, burst: 20 })],
  ['heavy addresses', ['x', 'y'].flatMap((address) => many(100, { everyMs: 100, address }))],
  ['a crowd of light clients at one address', many(200, { everyMs: 100 })],
  ['a crowd at many addresses', range(1, 200).map((address) => ({ everyMs: 100, address }))],
])('among %s, nobody waits', (_, clients) => {
  expect(contend(clients).filter(({ waitMs }) => waitMs > 0)).toEqual([]);
});

const ONCE_A_SECOND = { everyMs: 1000 };
const LAN = { commitMs: 20 };

test.each([
  ['4 clients at 250 a second', many(4, { everyMs: 4 }), LAN, 1000],
  ['a crowd behind a proxy', many(200, { everyMs: 200, address: 'proxy' }), LAN, 1000],
  ['8 connections that wait for each answer', many(8, { inFlight: 1, address: 'y' }), LAN, 380],
  ['64 connections that wait for each answer', many(64, { inFlight: 1, address: 'y' }), LAN, 1950],
  ['clients of a distant cluster', many(4, { everyMs: 4 }), { commitMs: 500, roundTripMs: 100 }, 1000],
  ['clients of a cluster with slow disks', many(4, { everyMs: 4 }), { commitMs: 120, syncMs: 10 }, 1000],
  ['the commands of a large file', [{ inFlight: 1024 }], LAN, 1950],
])('one light client does not hold back %s, which the cluster can carry', (_, honest, cluster, rate) => {
  const [, ...rest] = contend([ONCE_A_SECOND, ...honest], cluster);
  expect(totalOf(rest)).toBeGreaterThanOrEqual(rate);
});

test.each([
  ['one connection', [{ inFlight: 2048 }]],
  ['8 connections', many(8, { inFlight: 256 })],
  ['64 connections', many(64, { inFlight: 32 })],
  ['256 light connections at another address', many(256, { inFlight: 2, address: 'y' })],
  ['bursts with rests between them', [{ everyMs: 1500, burst: 1500 }]],
])('a flood from %s adds less than 100 ms to the median of a light client', (_, flood) => {
  for (const capacity of [1000, 4000]) {
    const { firstsMedianMs } = contend([LIGHT, ...flood], { ...LAN, capacity });
    expect(firstsMedianMs - LAN.commitMs).toBeLessThan(100);
  }
});

test('a line that formed while ordering was slow moves faster once it is not', () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const pace = new Pace();
  const rightOfWay = new RightOfWay({ receiptPosition: 0, cluster: { replicas: range(1, 4) } }, pace);
  pace.observe({ position: 0, load: 1, roundTripMs: 0, syncMs: 0 });
  vi.advanceTimersByTime(1000);
  const light = { address: 'y', connection: {} };
  rightOfWay.book(light, 1);
  const last = range(1, 30)
    .map(() => rightOfWay.book({ address: 'x', connection: {} }, 2 ** 22))
    .at(-1);
  expect(last.waitMs()).toBeGreaterThan(20_000);
  pace.observe({ position: 1, load: 0, roundTripMs: 0, syncMs: 0 });
  for (const _ of range(1, 30)) {
    vi.advanceTimersByTime(100);
    rightOfWay.book(light, 1);
  }
  expect(last.waitMs()).toBe(0);
});

test("a replica's pace falls while its commands are not ordered", async () => {
  const net = await clusterWith({}, { only: [0] });
  const spy = vi.spyOn(Pace.prototype, 'now');
  onTestFinished(() => void spy.mockRestore());
  const body = JSON.stringify(commandJson(sign(net, newKey(), 1, 'x')));
  await call(`${net.urls[0]}/v1/commands?wait=false`, { body });
  const [pace] = spy.mock.contexts;
  await until(() => pace.msUntil(pace.now() + 1e6) > 0.99e6);
});

test('a pipelined request does not overtake one that waits, and one whose wait grows too long is refused', async () => {
  const [queue, client, ends] = [new FairQueue(), { address: 'x', connection: {} }, []];
  const cancel = vi.fn();
  const ask = async (name, waitsMs) => {
    try {
      const waiting = waitFor({ waitMs: () => waitsMs.shift() ?? 0, cancel }, queue, client);
      if (waiting) await waiting;
      ends.push(name);
    } catch ({ code }) {
      ends.push(code);
    }
  };
  await Promise.all([ask('a', [20, 20]), ask('b', [1]), ask('c', [])]);
  await ask('d', [1, 1, 5000]);
  expect(ends).toEqual(['a', 'b', 'c', 'too-many-requests']);
  expect(cancel).toHaveBeenCalledOnce();
  expect(waitFor({ waitMs: () => 0 }, queue, client)).toBeUndefined();
});

test('a socket is read soon after its wait is cut short', () => {
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const push = vi.fn();
  const host = { client: {}, queues: { intake: { push } }, isUsedUp: () => false };
  const valve = new Valve({ pause() {}, resume() {} }, { park() {} }, host);
  let waitMs = 60_000;
  valve.pass([{ bytes: 1, run() {}, yieldMs: () => waitMs }]);
  waitMs = 0;
  vi.advanceTimersByTime(100);
  expect(push).toHaveBeenCalledOnce();
});

test('a heavy socket owes little for the time before a light client came', () => {
  const [heavy] = contend([
    { everyMs: 1, burst: 3 },
    { ...LIGHT, fromMs: 3000 },
  ]);
  expect(Math.round(heavy.waitMs)).toBeGreaterThan(800);
  expect(Math.round(heavy.waitMs)).toBeLessThan(840);
});

test('a light client whose commands a stall has bunched is not taken for a busy one', () => {
  const stalled = { ...LIGHT, stall: [3000, 5000] };
  const [result] = contend([stalled, LIGHT, ...many(64, { everyMs: 1000, burst: 32 })]);
  expect(result).toEqual({ rate: 20, waitMs: 0 });
});

test('a client that sends each replica other commands gets its part once', () => {
  const [light, ...rest] = contend([LIGHT, ...many(4, { everyMs: 4 })], { spread: 4 });
  expect(light).toEqual({ rate: 20, waitMs: 0 });
  expect((4 * 4 * totalOf(rest)) / PART).toBeCloseTo(1, 0.6);
});

test('an address whose line is long gets 429 over HTTP, and its places are given back as its sockets close', async () => {
  const net = await clusterWith({}, { only: [0] });
  const [url] = net.urls;
  const spy = vi.spyOn(RightOfWay.prototype, 'book');
  const presence = vi.spyOn(LightClients.prototype, 'isAnyPresent').mockReturnValue(true);
  onTestFinished(() => [spy, presence].forEach((mock) => void mock.mockRestore()));
  const post = (localAddress) => [
    postRequest(url, 'x', { query: '?wait=false', localAddress }),
    call(`${url}/v1/commands?wait=false`, {
      body: JSON.stringify(commandJson(sign(net, newKey(), 1, 'x'))),
      localAddress,
    }),
  ];
  const statuses = async (address) => (await Promise.all(post(address))).map(({ status }) => status);
  expect(await statuses('127.0.0.2')).toEqual([202, 202]);

  const [rightOfWay] = spy.mock.contexts;
  // A line of about ten minutes, even at the highest pace.
  const turns = range(1, 2000).map(() => rightOfWay.book({ address: '127.0.0.1', connection: {} }, 2 ** 28));
  for (const answer of await Promise.all(post('127.0.0.1')))
    expectProblem(answer, 429, 'too-many-requests', /this address has had its part/);

  const key = newKey();
  const { socket } = await openClientSocket(url, key.publicKey);
  const booked = spy.mock.calls.length;
  socket.send(encodeClientFrame({ kind: 'commands', bodies: [sign(net, key, 1, 'x').body] }));
  await until(() => spy.mock.calls.length > booked);
  expect(net.nodes[0].service.core.proposer(key.publicKey).nextSequence).toBe(1);
  const cancel = vi.spyOn(spy.mock.results.at(-1).value, 'cancel');
  for (const serverEnd of net.nodes[0].api.websocketServer.clients) serverEnd.terminate();
  await until(() => cancel.mock.calls.length === 1);
  for (const turn of turns) turn.cancel();
  expect(await statuses('127.0.0.1')).toEqual([202, 202]);
});

test('a burst of pipelined requests is handled a few at a time, and all are answered', async () => {
  const net = await clusterWith({}, { only: [0] });
  let [handled, mostInOneRound, inThisRound] = [0, 0, 0];
  net.nodes[0].api.server.on('request', () => {
    handled++;
    mostInOneRound = Math.max(mostInOneRound, ++inThisRound);
    if (inThisRound === 1) setImmediate(() => (inThisRound = 0));
  });
  const socket = await rawSocket(net.urls[0]);
  let answers = '';
  socket.on('data', (chunk) => (answers += chunk));
  socket.write('GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n'.repeat(1700));
  await until(() => answers.split('"alive"').length === 1701);
  expect(handled).toBe(1700);
  expect(mostInOneRound).toBeLessThan(850);
});

test('a flood of pings ends the socket', async () => {
  const [url] = (await clusterWith({}, { only: [0] })).urls;
  const socket = new WebSocket(`${url.replace('http', 'ws')}/v1/subscribe`).on('error', () => {});
  await once(socket, 'open');
  for (const _ of range(1, 20_000)) socket.ping();
  expect((await once(socket, 'close'))[0]).toBe(1006);
});
