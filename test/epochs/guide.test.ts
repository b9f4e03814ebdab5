import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { addressesAt, LOOPBACK } from '../../server/node/addresses.js';
import { freePort, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { spawnCluster } from '../support/cluster.js';
import { QUICK } from '../support/epochs.js';
import { guideOf } from '../support/guide.js';

async function setUp(options = {}) {
  const net = await spawnCluster({ settings: QUICK, application: 'kv', ...options });
  onTestFinished(() => net.close());
  const guide = guideOf('docs/change-members.md', net.directory, { PHALANX_TUNING_LISTEN_SECONDS: '0' });
  const cli = (...args) => runCli([...args], { cwd: net.directory });
  const sign = async (folders) => {
    for (const replica of folders) await guide.run('sign', { replica });
  };
  const post = async (url, request) =>
    (
      await fetch(`${url}/v1/requests?encoding=utf8`, { method: 'POST', body: JSON.stringify(request) })
    ).json();
  return { net, guide, cli, sign, post };
}

test('the guide replaces a member whose machine and key are gone', { timeout: 240_000 }, async () => {
  const { net, guide, cli, sign, post } = await setUp({ format: 1 });
  await post(net.urls[0], { op: 'put', key: 'k', value: 'before' });
  await net.kill(3);
  const first = readFileSync(net.clusterFile, 'utf8');
  const { api, peer } = addressesAt(LOOPBACK, await freePort(1));
  await guide.run('keygen', { 'http://10.0.0.5:7400': api, 'wss://10.0.0.5:7500': peer });
  const planned = await guide.run('plan');
  expect(planned.stdout).toMatch(/remove replica 3 .*\n {2}add newcomer /);
  expect(planned.stderr).toContain('clients of version 0.1.0 will go on trusting the retired keys');

  await sign(['replica-0', 'replica-1']);
  expect((await cli('epoch', 'status', 'plan.json')).stdout).toContain(
    'approvals by 1 of replica 2, replica 3',
  );
  const early = await cli('epoch', 'apply', 'plan.json', '--cluster', 'cluster.json');
  expect([early.status, early.stderr]).toEqual([1, expect.stringContaining('needs 3 approvals, and has 2')]);
  await sign(['replica-2']);
  expect((await cli('epoch', 'status', '--cluster', 'cluster.json')).stdout).toMatch(
    /It waits for newcomer \w+: it does not answer/,
  );

  const newcomer = guide.spawn('join');
  expect((await guide.run('apply')).stdout).toMatch(
    /^Epoch 1 began after position 2\..*is replica 4\..*replica 3 is retired/s,
  );
  expect(readFileSync(join(net.directory, 'cluster.format-1.json'), 'utf8')).toBe(first);
  expect((await guide.run('apply')).stdout).toContain('Epoch 1 began');

  // The newcomer's vote is needed from here on, also after a restart without the plan.
  await net.kill(2);
  await newcomer.kill();
  guide.spawn('join', { '--join': '', 'plan.json': '' });
  await until(async () => (await fetch(`${api}/readyz`)).ok);
  expect((await post(api, { op: 'get', key: 'k' })).result).toBe('{"value":"before"}');

  const current = readFileSync(net.clusterFile, 'utf8');
  writeFileSync(net.clusterFile, first);
  await guide.run('export');
  const idsIn = (text) => JSON.parse(text).links.map(({ id }) => id);
  expect(idsIn(readFileSync(net.clusterFile, 'utf8'))).toEqual(idsIn(current));
});

test('the guide changes a key, the terms and the certificates', { timeout: 240_000 }, async () => {
  const { net, guide, sign, post } = await setUp({ format: 1 });
  const stayers = ['replica-1', 'replica-2', 'replica-3'];
  await guide.run('rekey', { replica: 'replica-0' });
  await sign(stayers);
  await guide.run('apply');
  await guide.run('erase', { replica: 'replica-0' });
  await net.kill(0);
  await net.start(0);
  expect(await net.status(0)).toMatchObject({ replica: 4, epoch: 1, role: 'member' });

  await guide.run('terms');
  await sign(['replica-0', 'replica-1', 'replica-2']);
  await guide.run('apply');
  expect(await net.status(3)).toMatchObject({ epoch: 2, sealing: 'allowed', strategy: 'anchor-high' });

  const dealt = (await guide.run('deal')).stdout;
  await sign(stayers);
  for (const [path, number] of dealt.matchAll(/share-(\d)-\w+\.json/g))
    await guide.run('share', { replica: `replica-${number % 4}`, 'share-1-*.json': path });
  await guide.run('apply');
  await net.kill(1);
  expect(await post(net.urls[0], { op: 'put', key: 'k', value: 'v' })).toMatchObject({
    result: '{"ok":true}',
  });
});
