import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { until } from '../support/basics.js';
import { clusterWith, commitMany, metric, postRequest, range, subscribe } from './helpers.js';

test('sends history and then new commitments, or only new ones, and heartbeats', async () => {
  const net = await clusterWith({ heartbeatMs: 20 });
  const [entry, other] = net.urls;
  await postRequest(other, 'old');
  const [all, fresh, ahead] = await Promise.all(
    ['?from=1&encoding=utf8', '', '?from=3'].map((query) => subscribe(other, query)),
  );
  await postRequest(entry, 'new');
  await postRequest(entry, 'newer');
  await until(() =>
    [all, fresh, ahead].every(
      ({ frames }) => frames.at(-1)?.type === 'heartbeat' && frames.at(-1).position === 3,
    ),
  );
  const { commitments } = await net.get(1, '/v1/commitments?encoding=utf8');
  expect(all.commitments()).toEqual(commitments.map((commitment) => ({ type: 'commitment', ...commitment })));
  expect(fresh.commitments().map(({ requests }) => atob(requests[0]))).toEqual(['new', 'newer']);
  expect(ahead.positions()).toEqual([3]);
  await expect(subscribe(other, '?from=x')).rejects.toThrow('400');
});

test('a burst of 10,000 drops nobody, and those who join in the middle of it see no gap or repeat', async () => {
  const net = await clusterWith({}, { only: [0, 1, 2] });
  const subscribers = [await subscribe(net.urls[1])];
  const stalled = await subscribe(net.urls[1]);
  stalled.socket.pause();
  const burst = commitMany(net, 10_000);
  for (const position of [1, 3000, 7000]) {
    await until(() => subscribers[0].frames.length >= position, 110_000);
    subscribers.push(await subscribe(net.urls[1], '?from=1'));
  }
  await burst;
  stalled.socket.resume();
  for (const { positions } of [...subscribers, stalled]) {
    await until(() => positions().length >= 10_000);
    expect(positions()).toEqual(range(1, 10_000));
  }
});

test('one that stops reading holds a single write, and misses nothing when it goes on', async () => {
  const net = await clusterWith({}, { only: [0, 1, 2] });
  const stalled = await subscribe(net.urls[0]);
  const [serverEnd] = net.nodes[0].api.websocketServer.clients;
  stalled.socket.pause();
  const reader = await subscribe(net.urls[0]);
  // Until the kernel's buffers are full, and then some more.
  let count = 0;
  for (let more = 8; more > 0; count++) {
    await postRequest(net.urls[0], randomBytes(300_000));
    if (serverEnd.bufferedAmount > 0) more--;
  }
  await until(() => reader.positions().length === count);
  expect(serverEnd.bufferedAmount).toBeLessThan(500_000);
  stalled.socket.resume();
  await until(() => stalled.positions().length === count);
  expect(stalled.positions()).toEqual(range(1, count));
});

test('subscriptions are limited, and a closed one gives its place back', async () => {
  const [url] = (await clusterWith({ maxSubscriptions: 2, addressShare: 1 }, { only: [0] })).urls;
  const [first] = [await subscribe(url), await subscribe(url)];
  await expect(subscribe(url)).rejects.toThrow('429');
  expect(await metric(url, 'phalanx_refusals_total{reason="too-many-subscriptions"}')).toBe(1);
  first.socket.terminate();
  await until(async () => (await metric(url, 'phalanx_api_subscriptions')) === 1);
  await subscribe(url);
});

test('a frame past the limit ends that connection alone', async () => {
  const net = await clusterWith({ heartbeatMs: 20 }, { only: [0] });
  const [rude, polite] = [await subscribe(net.urls[0]), await subscribe(net.urls[0])];
  rude.socket.on('error', () => {}).send(Buffer.alloc(net.cluster.limits.commandBytes + 2000));
  await new Promise((resolve) => rude.socket.once('close', resolve));
  await once(polite.socket, 'message');
  await until(async () => (await metric(net.urls[0], 'phalanx_api_subscriptions')) === 1);
});
