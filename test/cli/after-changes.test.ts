// The operator's tools, after replica 1 was replaced by 4, and replica 0 took a new key and became 5.
// The tests share one cluster, in order. Its file has no links until `address` adds them.
import { once } from 'node:events';
import { copyFileSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { addressesAt, LOOPBACK, portOf } from '../../server/node/addresses.js';
import { Keyring } from '../../server/node/keyring.js';
import { generateKey, writeKeyFile } from '../../server/node/keys.js';
import { makePlan } from '../../server/operator/epochs/make-plan.js';
import { inspectCopy } from '../../server/storage/copies.js';
import { postRequest } from '../api/helpers.js';
import { freePort, until } from '../support/basics.js';
import { runCli, spawnCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, epochsOf, prepareEpoch, QUICK } from '../support/epochs.js';

let net;
let firstFile;
const inFolder = (name) => join(net.directory, name);
const database = (index) => join(net.folder(index), 'replica.db');
const back = (index) =>
  until(async () => {
    const { ready, abstaining, epoch } = await net.status(index);
    return ready && !abstaining && epoch === 2;
  });

async function backUp(index, name) {
  expect(await runCli(['backup', net.folder(index), inFolder(name)])).toMatchObject({ status: 0 });
  return inFolder(name);
}

async function loseDisk(index) {
  await net.stop(index);
  rmSync(database(index));
  writeFileSync(net.clusterFile, firstFile);
}

beforeAll(async () => {
  net = await startCluster({ settings: QUICK, application: 'kv', sealing: 'allowed' });
  firstFile = readFileSync(net.clusterFile);
  await postRequest(net.urls[0], 'first', { query: '?sealed=true' });
  await changeEpoch(net, { remove: [1], add: 1 });
  await net.stop(1);
  await postRequest(net.urls[4], 'second', { query: '?sealed=true' });
  await backUp(0, 'old-key.db');

  const [epochs, key] = [await epochsOf(net), generateKey()];
  const keyFile = join(net.folder(0), 'keys', 'next.json');
  writeKeyFile(keyFile, key);
  const plan = makePlan(epochs, { remove: [0], add: [{ ...net.cluster.replicas[0], key: key.publicKey }] });
  for (const index of [0, 2, 3]) plan.approve(new Keyring(join(net.folder(index), 'key.json')).keys[0]);
  await fetch(`${net.urls[0]}/v1/plans?apply=true`, { method: 'POST', body: plan.request });
  await Promise.all([0, 2, 3, 4].map(back));
  renameSync(keyFile, join(net.folder(0), 'key.json'));
  await postRequest(net.urls[0], 'third', { query: '?sealed=true' });
});
afterAll(() => net.close());

test('status follows the links, and shows the members by their numbers', async () => {
  const { status, stdout } = await net.cli(['status']);
  expect(status).toBe(0);
  expect(stdout).toMatch(/^Epoch 2, [0-9a-f]{64}$/m);
  expect(stdout).toMatch(new RegExp(`^5 +${net.urls[0]} +ready .* 2 3 4$`, 'm'));
  expect(stdout).toMatch(/ordering with 4 of 4 replicas, and can lose 1.\n$/);
});

test('status names an older epoch, the old release, what is lacking, a patch and other code', async () => {
  const real = new Map();
  for (const index of [0, 2, 3, 4]) real.set(index, await net.status(index));
  const file = (await epochsOf(net)).toFile();
  let changes;
  for (const [place, index] of [2, 3, 4, 0].entries()) {
    const server = createServer((_, response) =>
      response.end(JSON.stringify({ ...real.get(index), ...changes[place] })),
    );
    onTestFinished(() => void server.close());
    await once(server.listen(0, LOOPBACK), 'listening');
    file.links[1].replicas[place].api = `http://${LOOPBACK}:${server.address().port}`;
  }
  writeFileSync(inFolder('mocks.json'), JSON.stringify(file));
  const diagnose = async (...list) => {
    changes = list;
    const { findings, ordering } = JSON.parse(
      (await runCli(['status', '--json', '--cluster', inFolder('mocks.json')])).stdout,
    );
    return [ordering, ...findings.map(({ replica, code }) => `${replica} ${code}`)];
  };
  expect(
    await diagnose({}, { epoch: undefined }, { epoch: 1, lacks: 'no code' }, { epoch: 1, replica: 0 }),
  ).toEqual([false, '3 old-release', '4 not-equipped', '5 old-epoch']);
  const [usual, other] = [{ applicationHash: 'aa' }, { applicationHash: 'bb', patched: true }];
  expect(await diagnose(other, usual, usual, { replica: 4 })).toEqual([
    true,
    '5 wrong-replica',
    '2 patched',
    '2 code-differs',
  ]);
});

test.each([
  ['a first member', 2],
  ['a newcomer', 4],
  ['a member with a new key', 0],
])('%s is restored from a backup, and recovers without one', async (_, index) => {
  const file = await backUp(index, `backup-${index}.db`);
  await postRequest(net.urls[index], 'after the backup');
  await loseDisk(index);
  expect(await runCli(['restore', net.folder(index), file])).toMatchObject({ status: 0 });
  await net.start(index);
  await back(index);

  await loseDisk(index);
  const run = spawnCli(['start', net.folder(index), '--recover']);
  onTestFinished(() => void run.child.kill());
  await back(index);
  expect((await postRequest(net.urls[index], 'recovered')).status).toBe(200);
  run.child.kill();
  await run.ended;
  await net.start(index);
  await back(index);
});

test('a backup from before a change of key serves that member, and no other', async () => {
  await net.stop(2);
  expect(await runCli(['restore', net.folder(2), inFolder('old-key.db')])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('belongs to replica 0'),
  });
  await net.start(2);
  await loseDisk(0);
  expect(await runCli(['restore', net.folder(0), inFolder('old-key.db')])).toMatchObject({ status: 0 });
  await net.start(0);
  await back(0);
  expect((await postRequest(net.urls[0], 'restored')).status).toBe(200);
});

test('a copy is checked in every epoch, and in the tables of epochs', async () => {
  const { file: plan } = await prepareEpoch(
    { ...net, folder: (number) => net.folder(number % 5), nodes: [] },
    {},
  );
  await fetch(`${net.urls[3]}/v1/plans`, { method: 'POST', body: plan.request });
  const [sound, copy] = [await backUp(3, 'sound.db'), inFolder('damaged.db')];
  const flipped = (column) =>
    `${column} = unhex(iif(hex(${column}) LIKE '%0', substr(hex(${column}), 1, 2 * length(${column}) - 1) || '1', substr(hex(${column}), 1, 2 * length(${column}) - 1) || '0'))`;
  for (const [sql, what] of [
    [`UPDATE logs SET ${flipped('proof')} WHERE author = 256 + 3`, 'log \\d+ of replica 4 in epoch 1'],
    [`UPDATE decisions SET ${flipped('proof')} WHERE height > 2 << 44`, 'decision \\d+ in epoch 2'],
    [
      'UPDATE links SET link = replace(link, \'"position":\', \'"position":1\') WHERE epoch = 2',
      'the link to epoch 2',
    ],
    ['DELETE FROM cuts WHERE epoch = 0', 'the end of epoch 0'],
    ['UPDATE cuts SET height = height + 1 WHERE epoch = 1', 'the end of epoch 1'],
    ["UPDATE meta SET value = x'00000001' WHERE key = 'epoch'", 'the number of the epoch'],
    [`UPDATE plans SET ${flipped('id')}`, 'the plan for epoch \\w+'],
    ["INSERT INTO fates VALUES (1, x'00', '[{')", 'the fate of command 00'],
    ["INSERT INTO outbox VALUES (99, x'00', x'00', x'00', 0, NULL, x'00')", 'command 99 of the gateway'],
  ]) {
    copyFileSync(sound, copy);
    new Sqlite(copy).exec(sql).close();
    expect(() => inspectCopy(copy, net.cluster), sql).toThrow(new RegExp(`${what} is damaged`));
  }
  expect((await net.cli(['status'])).stdout).toContain('A plan waits.');
});

test('address edits the newest epoch, inspect shows it, and the replica moves there', async () => {
  writeFileSync(net.clusterFile, firstFile);
  const { api, peer } = addressesAt(LOOPBACK, await freePort(1));
  expect((await net.cli(['address', '1', '--api', api])).stderr).toContain('they are 2, 3, 4, 5 in epoch 2');
  expect(await net.cli(['address', '3', '--api', api, '--peer', peer])).toMatchObject({ status: 0 });
  const { stdout } = await net.cli(['inspect']);
  expect(stdout).toMatch(/^epoch +2, /m);
  expect(stdout).toMatch(new RegExp(`^3 .* ${api} +${peer}\n4 .*\n5 `, 'm'));
  writeFileSync(inFolder('left.json'), JSON.stringify(net.cluster.replicas[1]));
  expect((await net.cli(['inspect', inFolder('left.json')])).stderr).toContain('no member of epoch 2');

  for (const index of [3, 2]) {
    await net.stop(index);
    await net.start(index);
  }
  net.urls[3] = api;
  await back(3);
  expect(net.nodes[3].api.server.address().port).toBe(portOf(api));
  const dialled = () => [...net.nodes[2].mesh.peers.values()].map(({ options }) => options.member.peer);
  expect(dialled()).toContain(peer);
  expect((await net.get(2, '/v1/cluster')).replicas[3].api).toBe(api);
});

test('bench measures the members of the newest epoch', async () => {
  const flags = [
    '--json',
    '--seconds',
    '1',
    '--rate',
    'max',
    '--warm-up-seconds',
    '1',
    '--proposers',
    '1',
    '--batch',
    '10',
    '--in-flight',
    '2',
  ];
  const { stdout, stderr } = await net.cli(['bench', ...flags]);
  expect(stdout, stderr).not.toBe('');
  expect(JSON.parse(stdout).requestsPerSecond).toBeGreaterThan(0);
});
