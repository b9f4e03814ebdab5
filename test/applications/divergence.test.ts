import { mkdirSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { CHANNELS } from '../../server/replica/messages.js';
import { Replica } from '../../server/replica/replica.js';
import { scratchFolder, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { spawnCluster, startCluster } from '../support/cluster.js';
import { text } from './harness.js';

const counter = (step) => `export default {
  name: 'counter',
  execute(request, { state }) {
    const count = Number(new TextDecoder().decode(state.get('count'))) + ${step};
    state.put('count', String(count));
    return String(count);
  },
};`;

test('a replica whose results differ stops and says so, misleads nobody, and can be repaired', async () => {
  const folder = scratchFolder();
  const [good, bad] = [join(folder, 'good.mjs'), join(folder, 'bad.mjs')];
  writeFileSync(good, counter('1'));
  writeFileSync(bad, counter('(request.length === 3 ? 100 : 1)'));
  const net = await spawnCluster({ application: good, only: [0, 1, 2] });
  onTestFinished(net.close);

  const other = await runCli(['start', net.folder(3), '--app', 'kv']);
  expect(other).toMatchObject({ status: 1, stderr: expect.stringMatching(/"counter".*"kv"/) });

  const { ended } = await net.start(3, ['--patched-application', bad]);
  await net.linked();
  const client = await connect({ cluster: net.cluster });
  onTestFinished(() => client.close());
  const count = async (request) => text((await client.submit(request)).result);
  expect([await count('a'), await count('odd')]).toEqual(['1', '2']);
  expect(await ended).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(
      /results differ from those of replicas \d, \d.*by position 2\nKeep the database.*--re-execute/,
    ),
  });
  expect(await count('b')).toBe('3');

  // Started again as it is, it must not settle down to serving its own history.
  const again = await runCli(['start', net.folder(3), '--patched-application', bad]);
  expect(again).toMatchObject({ status: 1, stderr: expect.stringContaining('results differ') });
  expect(again.stdout).not.toContain('is up');

  mkdirSync(join(folder, 'aside'));
  for (const name of readdirSync(net.folder(3)).filter((name) => name.startsWith('replica.db'))) {
    renameSync(join(net.folder(3), name), join(folder, 'aside', name));
  }
  await net.start(3, ['--recover']);
  expect(await count('c')).toBe('4');
  await until(async () => (await net.status(3)).receiptPosition === 4);
  expect(await net.get(3, '/v1/commitments/4')).toEqual(await net.get(0, '/v1/commitments/4'));
});

test('a cluster whose replicas all differ comes back whole, by running its history again', async () => {
  const folder = scratchFolder();
  const [good, bad, other] = ['good', 'bad', 'other'].map((name) => join(folder, `${name}.mjs`));
  writeFileSync(good, counter('1'));
  writeFileSync(bad, counter('(request.length === 3 ? process.pid : 1)'));
  writeFileSync(other, counter('2'));
  const net = await spawnCluster({ application: bad });
  onTestFinished(net.close);
  const all = [0, 1, 2, 3];
  const post = (body, query = '') => fetch(`${net.urls[0]}/v1/requests${query}`, { method: 'POST', body });
  await post('a');
  for (const replica of all) await until(async () => (await net.status(replica)).receiptPosition === 1);
  await post('odd', '?wait=false');
  const stopped = await Promise.race(all.map((replica) => net.processes[replica].ended.then(() => replica)));
  expect(net.processes[stopped].stderr).not.toContain('--recover');
  await Promise.all(all.map((replica) => net.kill(replica)));

  // An application that contradicts an undisputed receipt is refused, and changes nothing.
  expect(
    await runCli(['start', net.folder(stopped), '--patched-application', other, '--re-execute']),
  ).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('position 1, which has a receipt'),
  });
  await Promise.all(
    all.map((replica) => net.start(replica, ['--patched-application', good, '--re-execute'])),
  );
  expect((await post('b')).status).toBe(200);
  for (const replica of all) {
    await until(async () => (await net.status(replica)).receiptPosition === 3);
    expect(await net.get(replica, '/v1/commitments')).toEqual(await net.get(stopped, '/v1/commitments'));
  }
});

test('results from before a restart keep a replica unready until its peers have confirmed them', async () => {
  let isDeaf = true;
  const createCore = (options, now) => {
    const core = new Replica(options, now);
    const receive = (from, message, at) =>
      isDeaf && CHANNELS[message[0]] === 'checkpoints'
        ? false
        : Replica.prototype.receive.call(core, from, message, at);
    return options.self === 3 ? Object.assign(core, { receive }) : core;
  };
  const net = await startCluster({ application: 'kv', createCore });
  onTestFinished(net.close);
  await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: 'x' });
  await until(() => net.nodes[3].service.position === 1);
  await net.stop(3);
  await net.start(3);
  await net.linked();
  expect(await net.get(3, '/readyz')).toMatchObject({ status: 503, code: 'no-receipt-yet' });
  isDeaf = false;
  await until(async () => (await net.status(3)).ready);
});
