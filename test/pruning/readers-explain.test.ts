import { expect, test } from 'vitest';
import { clusterWith, newKey, postCommand, sign } from '../api/helpers.js';
import { until } from '../support/basics.js';

test('a command is explained as before when the one ahead of it in a log is pruned', async () => {
  const net = await clusterWith();
  const [early, late] = ['early', 'late'].map((request) => sign(net, newKey(), 1, request));
  // Replica 3's log holds both, and is agreed only after the first has its position.
  const { mesh, service } = net.nodes[3];
  mesh.send = () => {};
  await service.transact((core, now) => {
    for (const command of [early, late]) core.submit(command, { sentToAll: false }, now);
  });
  await postCommand(net.urls[0], early);
  delete mesh.send;
  await until(() => net.nodes[0].service.position === 2);

  const { store } = net.nodes[0].service;
  const { position, chain, timestamp, pickedAtHeight: height } = store.commitments.at(1);
  await net.nodes[0].service.transact(() =>
    store.raiseFloor({ ...store.floor, height, position, chain, timestamp }),
  );
  await until(() => net.nodes[1].service.position === 2);
  const [pruned, whole] = await Promise.all([0, 1].map((i) => net.get(i, '/v1/commitments/2/explanation')));
  expect(pruned.logged[3]).toMatchObject({ index: 1, entries: 2, counted: true });
  expect(pruned.pick).toEqual(whole.pick);
  expect(pruned.pick.fronts[3].digest).toBe(late.digest);
});
