// Four `phalanx start` processes, through kills, stops and restores. The tests share one cluster, in order.
import { copyFileSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { until } from '../support/basics.js';
import { runCli } from '../support/cli.js';
import { spawnCluster } from '../support/cluster.js';
import { readHistory } from '../support/pages.js';

const ALL = [0, 1, 2, 3];
const TOKEN = 'a-secret-bearer-token';
let net;
let sent = 0;
const answered = [];

beforeAll(async () => {
  net = await spawnCluster({ settings: { api: { gatewayToken: TOKEN, waitMs: 60_000, drainMs: 60_000 } } });
});
afterAll(() => net.close());

async function order(replica) {
  const body = `request ${sent++}`;
  const headers = { authorization: `Bearer ${TOKEN}` };
  const response = await fetch(`${net.urls[replica]}/v1/requests`, { method: 'POST', body, headers });
  expect(response.status).toBe(200);
  const { position, index } = await response.json();
  answered.push({ position, index, body });
  return position;
}

const recovered = (replica) =>
  until(async () => {
    const { recovering, abstaining } = await net.status(replica);
    return !recovering && !abstaining;
  });

const historyOf = (replica) => readHistory(net.urls[replica]);

/** Every replica has every answered request, once, in the place that was promised. */
async function expectOneHistory() {
  const last = Math.max(...answered.map(({ position }) => position));
  for (const replica of ALL) await until(async () => (await net.status(replica)).position >= last);
  const [first, ...others] = await Promise.all(ALL.map(historyOf));
  for (const other of others) expect(other).toEqual(first);
  for (const { position, index, body } of answered) expect(first[position - 1].requests[index]).toBe(body);
  expect(first.flatMap(({ requests }) => requests)).toHaveLength(answered.length);
}

test('with any one replica killed, the leader first, commands commit, and it catches up when it is back', async () => {
  await order(0);
  const { leader } = await net.status(0);
  for (const victim of [leader, ...ALL.filter((replica) => replica !== leader)]) {
    await net.kill(victim);
    for (const replica of ALL) if (replica !== victim) await order(replica);
    await net.start(victim);
    await expectOneHistory();
  }
});

test('after all four are killed the history is the same, and ordering goes on', async () => {
  const before = await historyOf(0);
  await Promise.all(ALL.map((replica) => net.kill(replica)));
  await Promise.all(ALL.map((replica) => net.start(replica)));
  for (const replica of ALL) expect(await historyOf(replica)).toEqual(before);
  expect(await order(2)).toBe(before.length + 1);
  await expectOneHistory();
});

test('a backup taken under load restores a replica, which goes on with its chain and a new gateway key', async () => {
  const file = join(net.directory, 'backups', 'one.db');
  const before = await order(1);
  let copying = true;
  const backup = runCli(['backup', net.folder(1), file, '--json']).finally(() => {
    copying = false;
  });
  while (copying) await order(1);
  const { position } = JSON.parse((await backup).stdout);
  expect(position).toBeGreaterThanOrEqual(before);
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect((await runCli(['backup', net.folder(1), file])).stderr).toContain('exists already');
  const oldKeyAt = await order(1);
  await order(1);

  expect((await runCli(['restore', net.folder(1), file])).stderr).toContain('in use by another process');
  await net.kill(1);
  const restored = JSON.parse((await runCli(['restore', net.folder(1), file, '--json'])).stdout);
  expect(restored.position).toBe(position);
  expect(existsSync(`${restored.replaced}-wal`)).toBe(true);
  const logsBefore = (await net.status(0)).logs[1];
  await net.start(1);
  await recovered(1);
  const newKeyAt = await order(1);
  await expectOneHistory();
  const history = await historyOf(1);
  expect(history[newKeyAt - 1].proposer).not.toBe(history[oldKeyAt - 1].proposer);
  expect((await net.status(0)).logs[1]).toBeGreaterThan(logsBefore);
});

test("restore refuses another replica's backup and a damaged one, and changes nothing", async () => {
  const file = join(net.directory, 'backups', 'one.db');
  const database = join(net.folder(2), 'replica.db');
  await net.kill(2, 'SIGTERM');
  const before = readFileSync(database);
  const cut = join(net.directory, 'cut.db');
  writeFileSync(cut, readFileSync(file).subarray(0, 20_000));
  const empty = join(net.directory, 'empty.db');
  writeFileSync(empty, '');
  for (const [source, words] of [
    [file, `${file} belongs to replica 1`],
    [cut, 'malformed'],
    [empty, 'is not a Phalanx database'],
  ]) {
    expect(await runCli(['restore', net.folder(2), source])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(words),
    });
  }
  expect(readFileSync(database).equals(before)).toBe(true);
  await net.start(2);
});

test('an old database stops its replica with advice, and --recover brings it back', async () => {
  const database = join(net.folder(3), 'replica.db');
  const old = join(net.directory, 'old.db');
  await runCli(['backup', net.folder(3), old]);
  for (let i = 0; i < 5; i++) await order(3);
  await net.kill(3, 'SIGTERM');
  copyFileSync(old, database);
  const { ended } = await net.start(3);
  expect(await ended).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('start it with --recover'),
  });
  await net.start(3, ['--recover']);
  await recovered(3);
  for (const replica of [3, ...ALL, ...ALL]) await order(replica);
  await expectOneHistory();
});

test('SIGTERM answers the client that waits, then exits 0 with no WAL left', async () => {
  await Promise.all([net.kill(2), net.kill(3)]);
  const waiting = order(0);
  await until(async () => (await net.status(0)).pending > 0);
  const stopped = net.kill(0, 'SIGTERM');
  await until(() => net.processes[0].stdout.includes('"stopping"'));
  await Promise.all([net.start(2), net.start(3)]);
  await waiting;
  expect(await stopped).toMatchObject({
    status: 0,
    stderr: '',
    stdout: expect.stringContaining('"msg":"stopped"'),
  });
  expect(existsSync(join(net.folder(0), 'replica.db-wal'))).toBe(false);
  await net.start(0, ['--log-level', 'debug']);
  await expectOneHistory();
});

test('no secret is logged or served', async () => {
  await order(0);
  const { secretKey } = JSON.parse(readFileSync(join(net.folder(0), 'key.json'), 'utf8'));
  const paths = [
    '/',
    '/v1/status',
    '/v1/cluster',
    '/metrics',
    '/openapi.json',
    '/key.json',
    '/settings.json',
  ];
  const pages = await Promise.all(paths.map(async (path) => (await fetch(net.urls[0] + path)).text()));
  const { stdout, stderr } = await net.kill(0, 'SIGINT');
  for (const text of [...pages, stdout, stderr])
    expect(text).not.toMatch(new RegExp(`${secretKey}|${TOKEN}`));
});
