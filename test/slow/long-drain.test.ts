import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/basics.js';
import { spawnCluster } from '../support/cluster.js';

test("a drain that outlasts Fastify's ten seconds for a hook still ends cleanly", async () => {
  const net = await spawnCluster({ only: [0, 1], settings: { api: { drainMs: 30_000, waitMs: 60_000 } } });
  onTestFinished(() => net.close());
  const waiting = fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: 'hello' });
  await until(async () => (await net.status(0)).pending > 0);
  const stopped = net.kill(0, 'SIGTERM');
  await sleep(11_000);
  await net.start(2);
  expect(await (await waiting).json()).toMatchObject({ position: 1 });
  expect(await stopped).toMatchObject({ status: 0, stdout: expect.stringContaining('"msg":"stopped"') });
});
