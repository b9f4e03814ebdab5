import { expect, onTestFinished, test } from 'vitest';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';

test.each([
  { certificates: 'ed25519', application: 'none', replicas: 5 },
  { certificates: 'bls-threshold', application: 'kv', replicas: 4 },
])('a command given to one node commits on all: %o', async (plan) => {
  const net = await startCluster(plan);
  onTestFinished(net.close);
  const command = signCommand(net.cluster.id, signingKey(new Uint8Array(32)), 1, [utf8('hello')]);
  await net.nodes[0].service.submit(command, { sentToAll: false });
  for (const { service } of net.nodes) {
    expect(await until(() => service.receipt(1))).toMatchObject({ digest: command.digest });
  }
});

test('a replica that has lost its disk shows that it abstains', async () => {
  const net = await startCluster({ only: [1] });
  onTestFinished(() => net.close());
  await net.start(0, { recover: true });
  const metrics = await Promise.all([0, 1].map(async (i) => (await fetch(`${net.urls[i]}/metrics`)).text()));
  expect(metrics.map((text) => /^phalanx_abstaining (\d)$/m.exec(text)?.[1])).toEqual(['1', '0']);
});
