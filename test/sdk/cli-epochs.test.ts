// submit, tail and proxy, given the first cluster file, through a change of members and terms.
import { spawn as spawnProcess } from 'node:child_process';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../../server/proxy/proxy.js';
import { until } from '../support/basics.js';
import { MAIN, spawnCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, QUICK } from '../support/epochs.js';

test('they follow while they run, and take the present terms when they start', async () => {
  const net = await startCluster({ settings: QUICK, sealing: 'off', limits: { requestBytes: 1000 } });
  onTestFinished(() => net.close());
  const spawn = (...args) => {
    const run = spawnCli([...args, '--cluster', net.clusterFile]);
    onTestFinished(() => void run.child.kill());
    return run;
  };
  const proxy = await startProxy({ cluster: net.cluster, sealed: false, port: 0, drainMs: 0 });
  onTestFinished(proxy.close);
  const post = async (url, body) => (await fetch(`${url}/v1/requests`, { method: 'POST', body })).json();
  const tail = spawn('tail', '--json', '--encoding', 'utf8');
  const submit = spawnProcess(process.execPath, [MAIN, 'submit', '--cluster', net.clusterFile]);
  onTestFinished(() => void submit.kill());
  const long = (letter) => letter.repeat(4000);
  submit.stdin.write('before\n');
  await until(() => tail.stdout.includes('before'));
  expect(await post(proxy.url, long('a'))).toMatchObject({ code: 'too-large' });

  await changeEpoch(net, { remove: [1, 2, 3], add: 3, sealing: 'allowed', limits: { requestBytes: 5000 } });
  for (const leaver of [1, 2, 3]) await net.nodes[leaver].retirement;
  for (const leaver of [1, 2, 3]) await net.stop(leaver);
  submit.stdin.end(`${long('b')}\n`);
  expect(await text(submit.stdout)).toMatch(/^Committed 2 requests at positions 1 to /);
  expect(await post(proxy.url, long('c'))).toMatchObject({ refused: false });
  expect(await net.cli(['submit', '--sealed', '--whole'], { input: long('d') })).toMatchObject({ status: 0 });
  const late = spawn('proxy', '--port', 0, '--json');
  const { url } = JSON.parse(await until(() => late.stdout.includes('}') && late.stdout));
  expect(await post(url, long('e'))).toMatchObject({ sealed: { verdict: 'open' } });

  await until(() => tail.stdout.includes(long('e')) && tail.stdout.endsWith('\n'));
  const order = tail.stdout
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(order.map(({ position }) => position)).toEqual(order.map((_, i) => i + 1));
  const members = net.cluster.replicas.map(({ key }) => key);
  const requests = order.flatMap(({ proposer, requests }) => (members.includes(proposer) ? [] : requests));
  expect(requests).toEqual(['before', ...[...'bcde'].map(long)]);
});
