// Runs docs/change-the-application.md on real processes.
import { cpSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { readCode } from '../../server/execution/code/read.js';
import { scratchFolder, until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { spawnCluster } from '../support/cluster.js';
import { prepareEpoch, QUICK } from '../support/epochs.js';
import { guideOf } from '../support/guide.js';
import { order, writeVersion } from './versions.js';

const LONG = { timeout: 300_000 };
const hashOf = (file) => readCode(file).hash;

async function setUp(fee, options = {}) {
  const source = scratchFolder();
  const file = writeVersion(source, fee);
  const net = await spawnCluster({ application: file, settings: QUICK, ...options });
  onTestFinished(net.close);
  const guide = guideOf('docs/change-the-application.md', net.directory);
  const each = async (step, replicas) => {
    for (const replica of replicas) await guide.run(step, { replica: `replica-${replica}` });
  };
  const upgrade = async (holders) => {
    await each('add', holders);
    await guide.run('plan');
    await each('sign', [0, 1, 2]);
    await guide.run('apply');
  };
  const loseDatabase = (replica) => {
    for (const name of readdirSync(net.folder(replica)))
      if (name.startsWith('replica.db')) rmSync(join(net.folder(replica), name));
  };
  const caughtUp = async (replica) => {
    const { position } = await net.status(0);
    await until(async () => (await net.status(replica)).receiptPosition >= position);
    const path = `/v1/commitments/${position}`;
    expect(await net.get(replica, path)).toEqual(await net.get(0, path));
  };
  const next = (nextFee) => writeVersion(join(net.directory, 'next'), nextFee);
  return { net, guide, source, file, each, upgrade, loseDatabase, caughtUp, next };
}

test('a version is checked, given, switched to, and kept for every replay', LONG, async () => {
  const { net, guide, source, file, each, upgrade, loseDatabase, caughtUp, next } = await setUp('1');
  const first = hashOf(file);
  expect(net.cluster.applicationHash).toBe(first);
  await order(net.urls[0]);
  const client = await connect({ cluster: net.cluster, sealed: true });
  await client.submit('secret');
  await client.close();
  await caughtUp(1);

  const check = (...args) => runCli(['app', 'check', ...args], { cwd: net.directory });
  expect(await check(next("text === 'secret' ? 5 : 1"), 'replica-1')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(
      /position 2 \(epoch 0, request 0, sealed\).*secret\n.*recorded +2\n.*this code +6\n/s,
    ),
  });
  const second = hashOf(next("text === 'dear' ? 10 : 1"));
  expect((await guide.run('check', { replica: 'replica-1' })).stdout).toContain('the same, up to position 2');
  await upgrade([0, 1, 2]);
  expect(await order(net.urls[0], 'dear')).toBe(12);
  expect(await net.status(0)).toMatchObject({ epoch: 1, applicationHash: second, patched: false });
  expect(await until(async () => (await net.status(3)).lacks)).toContain(second);
  await each('add', [3]);
  await caughtUp(3);

  // The original is edited in place, and the next version's files are gone.
  const third = hashOf(writeVersion(source, '100'));
  rmSync(join(net.directory, 'next'), { recursive: true });
  await net.kill(3);
  const stored = () =>
    ['', '-wal'].map((end) => readFileSync(join(net.folder(3), `replica.db${end}`), 'hex'));
  const before = stored();
  const late = JSON.parse((await check(file, 'replica-3', '--from-epoch', 1, '--json')).stdout);
  expect(late.difference).toMatchObject({
    epoch: 1,
    recorded: { result: btoa('12') },
    replayed: { result: btoa('102') },
  });
  expect((await check(join(net.folder(3), `applications/${second}.json`), 'replica-3')).status).toBe(0);
  expect(stored()).toEqual(before);
  expect(await runCli(['start', net.folder(3), '--app', file])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(`${second}.*${third}`),
  });
  const again = await net.start(3, ['--re-execute']);
  await until(() => again.stdout.includes('no result changed'));
  expect(again.stdout).toMatch(new RegExp(`${second}.*${third}.*runs the code that it has kept`));
  await net.kill(3);
  loseDatabase(3);
  rmSync(file);
  await net.start(3, ['--recover']);
  await caughtUp(3);

  // With nothing but its key, it is where a newcomer is.
  await net.kill(3);
  loseDatabase(3);
  rmSync(join(net.folder(3), 'applications'), { recursive: true });
  expect((await runCli(['start', net.folder(3), '--recover'])).stderr).toContain(`${first}, ${second}`);
  await guide.run('newcomer', { replica: 'replica-0', new: 'replica-3' });
  await net.start(3, ['--recover']);
  await caughtUp(3);
});

test('a newcomer that lacks a version says which, and joins once it has it', LONG, async () => {
  const { net, file, upgrade, caughtUp, next } = await setUp('1');
  await order(net.urls[0]);
  const second = next('10');
  await upgrade([0, 1, 2, 3]);
  await order(net.urls[0]);
  const give = async (version) =>
    expect((await runCli(['app', 'add', net.folder(4), version])).status).toBe(0);
  const start = async (replica) => {
    await give(file);
    await net.start(replica);
  };
  const { file: plan } = await prepareEpoch({ ...net, nodes: net.processes, start }, { add: 1 });
  expect(await until(async () => (await net.status(4)).lacks)).toContain(hashOf(second));
  await give(second);
  await fetch(`${net.urls[0]}/v1/plans?apply=true`, { method: 'POST', body: plan.request });
  await until(async () => (await net.status(4)).ready);
  expect(await order(net.urls[4])).toBe(21);
  await caughtUp(4);
});

test('a patch gets a cluster past a request that hangs it, and is kept as history', LONG, async () => {
  const { net, guide, upgrade, loseDatabase, caughtUp, next } = await setUp(
    "{ if (text === 'hang') process.kill(process.pid, 'SIGSTOP'); return 1; }",
  );
  await order(net.urls[0]);
  await fetch(`${net.urls[0]}/v1/requests?wait=false`, { method: 'POST', body: 'hang' });
  for (const replica of [0, 1, 2, 3]) await net.kill(replica);
  const mended = next("text === 'hang' ? 50 : 1");
  guide.spawn('patch', { replica: 'replica-0' });
  await Promise.all([1, 2, 3].map((replica) => net.start(replica, ['--patched-application', mended])));
  await until(async () => (await net.status(0).catch(() => ({}))).position === 2);
  expect(await net.status(0)).toMatchObject({ patched: true, applicationHash: hashOf(mended) });
  await upgrade([0, 1, 2, 3]);
  expect(await order(net.urls[0])).toBe(52);
  expect(await net.status(0)).toMatchObject({ epoch: 1, patched: false });
  await caughtUp(3);
  await net.kill(3);
  loseDatabase(3);
  await net.start(3, ['--recover']);
  await caughtUp(3);
});

test('terms with no hash bring a warning, and a next version waits for its epoch', LONG, async () => {
  const { net, guide, source, file, upgrade, loseDatabase, caughtUp, next } = await setUp('1', { format: 1 });
  expect(net.cluster.applicationHash).toBeUndefined();
  await order(net.urls[0]);
  const [first, edited] = [hashOf(file), hashOf(writeVersion(source, '+1'))];
  await net.kill(3);
  const warned = await net.start(3);
  await until(() => warned.stdout.includes(`its hash was ${first}, and is ${edited}`));

  next('10');
  cpSync(join(net.directory, 'next'), source, { recursive: true });
  await guide.run('add', { replica: 'replica-3' });
  await net.kill(3);
  await net.start(3);
  expect(await net.status(3)).toMatchObject({ applicationHash: edited, patched: false });
  await upgrade([0, 1, 2]);
  expect(await order(net.urls[0])).toBe(11);

  await net.kill(3);
  loseDatabase(3);
  rmSync(join(net.folder(3), 'applications'), { recursive: true });
  await guide.run('newcomer', { replica: 'replica-0', new: 'replica-3' });
  await net.start(3, ['--recover']);
  await caughtUp(3);
});
