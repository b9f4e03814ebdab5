// Each cause is made for real, and `phalanx status` must name it.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { clusterId } from '../../sdk/protocol/cluster.js';
import { generateKey, readKeyFile } from '../../server/node/keys.js';
import { loadSettings } from '../../server/node/load-settings.js';
import { startNode } from '../../server/node/node.js';
import { Mesh } from '../../server/peers/mesh.js';
import { Replica } from '../../server/replica/replica.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';

async function cluster(options = {}) {
  const net = await startCluster(options);
  onTestFinished(net.close);
  return net;
}

/** Only the peer port of a replica, with something changed. */
async function standIn(net, self, changes) {
  const { seed } = readKeyFile(join(net.folder(self), 'key.json'));
  const loop = { enqueue() {}, linkChanged() {} };
  const mesh = new Mesh({ cluster: net.cluster, self, seed, loop, changed() {}, ...changes });
  onTestFinished(() => mesh.close());
  await mesh.listen('127.0.0.1', net.port + 100 + self);
}

const seenByAll = (net, peer, code) =>
  until(() =>
    net.nodes.every(({ mesh }) =>
      mesh.status().some((link) => link.replica === peer && link.problem?.code === code),
    ),
  );

/** An honest replica with some of its methods wrapped. */
const wrapped = (wrap) => (options, now) => {
  const core = new Replica(options, now);
  return Object.assign(core, wrap(core, options.self));
};

test('a healthy cluster, then one replica down, then no quorum, then nobody', async () => {
  const net = await cluster();
  await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: 'hello' });
  await until(() => net.nodes.every(({ service }) => service.core.status().position === 1));
  const healthy = await net.cli(['status']);
  expect(healthy.status).toBe(0);
  expect(healthy.stdout).toMatch(/^2 +http:\S+ +ready +1 +0 +0 +\d+ +0 1 3$/m);
  expect(healthy.stdout).toMatch(/ordering with 4 of 4 replicas, and can lose 1.\n$/);

  await net.stop(3);
  const degraded = await net.cli(['status', '--json']);
  expect(degraded.status).toBe(0);
  expect(JSON.parse(degraded.stdout)).toMatchObject({
    ordering: true,
    summary: expect.stringContaining('cannot lose another'),
    findings: [
      { code: 'no-answer', replica: 3 },
      { code: 'unreachable', replica: 3 },
    ],
  });

  await net.stop(2);
  expect(await net.cli(['status'])).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/there is no quorum. It needs 3 of its 4 .* and has 2/),
  });
  await Promise.all([net.stop(0), net.stop(1)]);
  expect(await net.cli(['status'])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('No replica of this'),
  });
});

test('a replica whose API is closed to this machine still counts, by the word of its peers', async () => {
  const net = await cluster();
  await Promise.all([1, 2, 3].map((replica) => net.nodes[replica].api.close()));
  expect(await net.cli(['status'])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('with 4 of 4'),
  });
});

test('a wrong key and an incompatible version', async () => {
  const net = await cluster({ only: [0, 1] });
  await standIn(net, 2, { seed: generateKey().seed });
  await standIn(net, 3, { version: 2 });
  await Promise.all([seenByAll(net, 2, 'wrong-key'), seenByAll(net, 3, 'incompatible-version')]);
  const { status, stdout } = await net.cli(['status']);
  expect(status).toBe(1);
  expect(stdout).toContain('Replicas 0 and 1 have no link to replica 2, as it has the wrong key');
  expect(stdout).toContain(
    'no link to replica 3, as it has an incompatible protocol version (it speaks protocol version 2',
  );
});

test("another cluster's id", async () => {
  const net = await cluster({ only: [0, 1, 2] });
  const other = { ...net.cluster, strategy: 'timestamp' };
  other.id = clusterId(other);
  const { settings } = loadSettings(net.folder(3), [], {});
  settings.cluster = join(net.directory, 'other.json');
  writeFileSync(settings.cluster, JSON.stringify(other));
  onTestFinished((await startNode({ settings, logger: pino({ level: 'silent' }) })).close);
  await seenByAll(net, 3, 'wrong-cluster');
  const { stdout } = await net.cli(['status']);
  expect(stdout).toContain(`belongs to another cluster: its id is ${other.id}`);
  expect(stdout).toContain("Replicas 0, 1 and 2 have no link to replica 3, as it has another cluster's id");
});

test('a clock far off is blamed on its own replica alone', async () => {
  const slow = (now) => ({ ...now, wallUs: now.wallUs - 3 * 3600e6 });
  const createCore = wrapped((core, self) => {
    const methods = self === 1 ? ['advance', 'receive', 'linkChanged'] : [];
    const shifted =
      (name) =>
      (...args) =>
        Replica.prototype[name].call(core, ...args.with(-1, slow(args.at(-1))));
    return Object.fromEntries(methods.map((name) => [name, shifted(name)]));
  });
  const net = await cluster({ createCore });
  await until(() => net.nodes.every(({ service }) => service.core.status().peers.length === 3));
  expect(JSON.parse((await net.cli(['status', '--json'])).stdout).findings).toEqual([
    { code: 'clock-off', replica: 1, message: expect.stringContaining('replica 1 is 3 hours behind') },
  ]);
});

test('links that are up while nothing commits', async () => {
  const net = await cluster({ createCore: wrapped((_, self) => (self > 1 ? { receive() {} } : {})) });
  for (const url of net.urls.slice(0, 2))
    await fetch(`${url}/v1/requests?wait=false`, { method: 'POST', body: 'x' });
  expect(await net.cli(['status'])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('a quorum is linked, but commands have waited'),
  });
});

test("a replica's words cannot steer the terminal, and another program is not taken for one", async () => {
  const net = await cluster({ only: [0] });
  const lie = { ...(await net.status(0)), replica: 1, cluster: '\x1b[2J\nAll is well.' };
  for (const [replica, body] of [
    [1, JSON.stringify(lie)],
    [2, '<html>'],
  ]) {
    const server = createServer((_, response) => response.end(body)).listen(net.port + replica, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');
  }
  const { stdout } = await net.cli(['status']);
  expect(stdout).toContain('\\u001b[2J\\u000aAll is well.');
  expect(stdout).toContain('answers with something that this version cannot read');
});

test('a replica that does not vote yet is called abstaining', async () => {
  const createCore = wrapped((core, self) => ({
    status: () => ({ ...Replica.prototype.status.call(core), abstaining: self === 2 }),
  }));
  const { stdout } = await (await cluster({ createCore })).cli(['status']);
  expect(stdout).toMatch(/^2 +http:\S+ +abstaining /m);
  expect(stdout).toContain('Recover no other replica');
});

test('agreed time that is far ahead shows once the clocks are right again', async () => {
  let aheadUs = 365 * 86_400e6;
  const createCore = wrapped((core) => {
    const shifted =
      (name) =>
      (...args) =>
        Replica.prototype[name].call(
          core,
          ...args.with(-1, { ...args.at(-1), wallUs: args.at(-1).wallUs + aheadUs }),
        );
    return Object.fromEntries(
      ['submit', 'advance', 'receive', 'linkChanged'].map((name) => [name, shifted(name)]),
    );
  });
  const net = await cluster({ createCore });
  await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: 'x' });
  await until(() => net.nodes.every(({ service }) => service.position === 1));
  aheadUs = 0;
  expect((await net.cli(['status'])).stdout).toContain(
    "Agreed time is 365 days ahead of the replicas' clocks",
  );
  const metrics = await (await fetch(`${net.urls[0]}/metrics`)).text();
  expect(metrics).toMatch(/^phalanx_agreed_time_ahead_seconds 3153\d{4}/m);
});
