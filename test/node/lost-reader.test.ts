import { expect, onTestFinished, test } from 'vitest';
import { spawnCluster } from '../support/cluster.js';

test('a replica whose log has lost its reader goes on, and still stops when told', async () => {
  const net = await spawnCluster({ only: [0] });
  onTestFinished(() => net.close());
  net.processes[0].child.stdout.destroy();
  await net.start(1);
  await net.linked([0, 1]);
  expect(await net.kill(0, 'SIGTERM')).toMatchObject({ status: 0, stderr: '' });
});
