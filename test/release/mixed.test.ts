import { describe, expect, test } from 'vitest';
import { put, useCommands, useSdk } from './clients.js';
import { spawnMixedCluster } from './cluster.js';
import { releases, today } from './versions.js';

describe.each(releases)('release $name', (release) => {
  test.each(['ed25519', 'bls-threshold'])(
    'two of its replicas and two of today order together, also when a quorum needs both kinds (%s)',
    async (certificates) => {
      const versions = [release, release, today, today];
      const net = await spawnMixedCluster(release, versions, ['--app', 'kv', '--certificates', certificates]);
      const answers = [];
      const useBothKinds = async (replicas) => {
        for (const replica of replicas) {
          answers.push(await net.curl(replica, put('curl', String(answers.length))));
          for (const version of [release, today]) answers.push(await useSdk(net, version, replica));
        }
      };

      await useBothKinds([0, 2]);
      await net.stop(0);
      await useBothKinds([1, 2]);
      await net.start(0, release);
      await net.linked();
      await net.stop(3);
      await useBothKinds([0, 2]);
      await net.start(3, today);

      const history = await net.agreedHistory(answers.at(-1).position);
      expect(new Set(answers.map(({ position }) => position)).size).toBe(answers.length);
      for (const { position, digest, receipt } of answers) {
        expect(history[position - 1].digest).toBe(digest);
        for (const { sdk } of [release, today]) sdk.verifyReceipt(receipt, net.clusterText);
      }
    },
  );

  test("today's SDK and commands work against its replicas", async () => {
    const net = await spawnMixedCluster(release, Array(4).fill(release));
    await useSdk(net, today, 0);
    await useCommands(net, today);
  });
});
