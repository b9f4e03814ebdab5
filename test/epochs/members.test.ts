import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { checkReceiptIn } from '../../sdk/protocol/check-receipt.js';
import { verifyNow } from '../../sdk/signatures.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, epochsOf, QUICK } from '../support/epochs.js';

async function clusterWith(options = {}) {
  const net = await startCluster({ settings: QUICK, ...options });
  onTestFinished(() => net.close());
  return net;
}

const post = async (net, replica, body) =>
  (await fetch(`${net.urls[replica]}/v1/requests`, { method: 'POST', body })).json();

test('every member is replaced in turn, and each receipt holds in its own epoch alone', async () => {
  const net = await clusterWith();
  const answers = [await post(net, 0, 'first')];
  for (const leaver of [0, 1, 2, 3]) {
    const { added } = await changeEpoch(net, { remove: [leaver], add: 1 });
    await net.nodes[leaver].retirement;
    await net.stop(leaver);
    answers.push(await post(net, added[0], `after ${leaver}`));
  }
  const epochs = await epochsOf(net);
  expect(epochs.newest.numbers).toEqual([4, 5, 6, 7]);
  expect(answers.map(({ position }) => epochs.at(position).epoch)).toEqual([0, 1, 2, 3, 4]);
  for (const { position, receipt } of answers) checkReceiptIn(epochs.at(position), receipt, verifyNow);
  expect(() => checkReceiptIn(epochs.newest, answers[0].receipt, verifyNow)).toThrow('before epoch 4');
  expect(await net.status(7)).toMatchObject({ replica: 7, epoch: 4, role: 'member', ready: true });
  expect(await net.get(7, '/v1/cluster')).toEqual(net.cluster);
});

test('a replica that slept while all its peers were replaced reads the link from an old address', async () => {
  const net = await clusterWith();
  await net.stop(3);
  const { added } = await changeEpoch(net, { remove: [0, 1, 2], add: 3 });
  for (const leaver of [0, 1, 2]) {
    await net.nodes[leaver].retirement;
    await net.stop(leaver);
  }
  const { position } = await post(net, added[0], 'while it slept');
  const heir = createServer(async ({ url }, response) =>
    response.end(await (await fetch(net.urls[added[0]] + url)).text()),
  );
  onTestFinished(() => void heir.close().closeAllConnections());
  await once(heir.listen(Number(new URL(net.urls[0]).port), '127.0.0.1'), 'listening');

  await net.start(3);
  await until(async () => (await net.status(3)).position === position);
  expect(await net.status(3)).toMatchObject({ epoch: 1, role: 'member' });
});
