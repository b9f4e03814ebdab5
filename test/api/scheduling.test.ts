import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { FairQueue } from '../../server/api/scheduling/fair-queue.js';
import { intakeSliceMs } from '../../server/api/scheduling/queues.js';
import { RightOfWay } from '../../server/api/scheduling/right-of-way.js';
import { until } from '../support/basics.js';
import { clusterWith, range, rawSocket } from './helpers.js';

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

test('a heavy socket gives way only while a light client is there, and owes little for the time before', () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const rightOfWay = new RightOfWay();
  const [heavy, light] = [{ connection: {} }, { connection: {} }];
  for (const _ of range(1, 3000)) {
    rightOfWay.took(heavy, 0.5);
    vi.advanceTimersByTime(1);
  }
  expect(rightOfWay.waitMs(heavy)).toBe(0);
  rightOfWay.took(light, 0.1);
  expect([heavy, light].map((client) => Math.round(rightOfWay.waitMs(client)))).toEqual([832, 0]);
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
