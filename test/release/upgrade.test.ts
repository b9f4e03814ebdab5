import { describe, expect, test } from 'vitest';
import { until } from '../support/basics.js';
import { get, put, text, useCommands, useSdk } from './clients.js';
import { spawnMixedCluster } from './cluster.js';
import { startLoad } from './load.js';
import { releases, today } from './versions.js';

describe.each(releases)('release $name', (release) => {
  test('its cluster upgrades one replica at a time under load, and its SDK and commands go on working', async () => {
    const net = await spawnMixedCluster(release, Array(4).fill(release));
    const first = await net.curl(0, put('first', 'kept'));
    const load = startLoad([
      await net.connect(release),
      await net.connect(release, { requestsPerCommand: 1 }),
    ]);
    const reader = await net.connect(release);
    const followed = [];
    let readerFailure;
    (async () => {
      for await (const { position, digest, requests } of reader.subscribe({ from: 1 })) {
        followed.push({ position, digest, requests: requests.map(text) });
      }
    })().catch((error) => {
      readerFailure = error;
    });

    for (let round = 0; round < 4; round++) await load.progress();
    for (const replica of net.urls.keys()) {
      await net.stop(replica);
      await load.progress();
      await net.start(replica, today);
      await net.caughtUp(replica, await load.progress());
    }
    await load.progress();

    const history = await net.agreedHistory(await load.stop());
    load.expectAllIn(history);
    expect(history.flatMap(({ requests }) => requests)).toHaveLength(1 + load.calls.flat().length);
    await until(() => readerFailure || followed.length >= history.length);
    expect(readerFailure).toBeUndefined();
    expect(followed).toEqual(
      history.map(({ position, digest, requests }) => ({ position, digest, requests })),
    );

    // What the release stored is served by today's replicas, and still proves what it did.
    expect(text((await reader.query(get('first'))).result)).toBe('{"value":"kept"}');
    for (const version of [release, today]) {
      await net.cli(version, ['verify', '-'], { input: JSON.stringify(first) });
      version.sdk.verifyReceipt(await net.get(3, '/v1/commitments/1/receipt'), net.clusterText);
    }
    await useSdk(net, release, 0);
    await useCommands(net, release);
    await net.cli(today, ['audit']);
  });
});
