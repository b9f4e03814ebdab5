import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { STRATEGIES } from '../../sdk/protocol/cluster.js';
import { audit } from '../../server/audit/audit.js';
import { HttpSource } from '../../server/audit/http-source.js';
import { readEpochs } from '../../server/node/files.js';
import { newKey, postCommand, range, sign } from '../api/helpers.js';
import { freePort, scratchFolder, until } from '../support/basics.js';
import { runCli, spawnCli } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, QUICK } from '../support/epochs.js';

/** Three proposers at once, with one request a command. The store refuses some of them. */
async function submitBurst(cluster, each) {
  const submitAll = async () => {
    const client = await connect({ cluster, requestsPerCommand: 1 });
    const cas = (_, i) => client.submit(JSON.stringify({ op: 'cas', key: `${i}`, expect: null, value: 'v' }));
    await Promise.all(Array.from({ length: each }, cas)).finally(() => client.close());
  };
  await Promise.all([submitAll(), submitAll(), submitAll()]);
}

test('the audit of a cluster whose replica 0 reverses its logs finds a sound order, and proof against that replica', async () => {
  const dir = join(scratchFolder(), 'cluster');
  const port = await freePort();
  const dev = spawnCli(['dev', '--dir', dir, '--port', port, '--app', 'kv', '--faulty', '0=reverse']);
  onTestFinished(() => {
    dev.child.kill();
    return dev.ended;
  });
  await until(() => dev.stdout.includes('curl'));
  const file = join(dir, 'cluster.json');
  const status = async (replica) => (await fetch(`http://127.0.0.1:${port + replica}/v1/status`)).json();
  await until(async () => (await status(0)).peers.every(({ connected }) => connected));
  await submitBurst(readFileSync(file), 100);
  await until(async () => (await status(0)).receiptPosition === 300);

  const json = await runCli(['audit', '--cluster', file, '--json']);
  const report = JSON.parse(json.stdout);
  expect(report).toMatchObject({ verdict: 'verified', positions: 300, sources: [] });
  expect(report.proofs).toMatchObject([{ kind: 'out-of-sequence', replica: 0 }]);
  expect(report.suspicion.map(({ standsOut }) => standsOut)).toEqual([true, false, false, false]);

  // The proof points at entries that anyone can fetch.
  const [{ proposer, first, second }] = report.proofs;
  const { logs } = await (await fetch(`http://127.0.0.1:${port + 1}/v1/logs/0?limit=${second.log}`)).json();
  const sequences = logs.flatMap(({ entries }) =>
    entries.filter((entry) => entry.proposer === proposer).map(({ sequence }) => sequence),
  );
  expect(first.sequence).toBeGreaterThan(second.sequence);
  expect(sequences.indexOf(second.sequence)).toBeGreaterThan(sequences.indexOf(first.sequence));

  const shown = await runCli(['audit', '--cluster', file, '--replica', 2]);
  expect(shown).toMatchObject({ status: 0, stderr: '' });
  expect(shown.stdout).toMatch(
    /^Verified: all 300 .*Proof.*replica 0 +logged.*Suspicion.*replica 0 .*stands out/s,
  );
});

test.each(STRATEGIES)(
  'an honest %s cluster passes with no proof, though a replica was away',
  async (strategy) => {
    const net = await startCluster({ strategy, application: 'kv' });
    onTestFinished(net.close);
    await submitBurst(net.cluster, 20);
    await net.stop(2);
    const whileAway = submitBurst(net.cluster, 20);
    await net.start(2);
    await whileAway;
    await until(async () => (await net.status(2)).receiptPosition === 120);
    const sourceAt = (url) => new HttpSource(url, net.cluster.id, 60_000);
    const report = await audit({ epochs: readEpochs(net.clusterFile), sourceAt, firstSource: 2 });
    expect(report).toMatchObject({ verdict: 'verified', positions: 120, proofs: [], sources: [] });
  },
);

test('audits pass while the epoch changes under load, and the kind of certificate with it', async () => {
  const net = await startCluster({ certificates: 'bls-threshold', settings: QUICK });
  onTestFinished(net.close);
  const sourceAt = (url) => new HttpSource(url, net.cluster.id, 60_000);
  const auditOnce = async () => {
    const load = range(1, 5).map(() => postCommand(net.urls[1], sign(net, newKey(), 1, 'x')));
    const report = await audit({ epochs: readEpochs(net.clusterFile), sourceAt });
    await Promise.all(load);
    expect(report).toMatchObject({ verdict: 'verified', proofs: [] });
    expect(report.sources.filter(({ kind }) => kind !== 'behind')).toEqual([]);
    return report;
  };
  await auditOnce();
  let isChanging = true;
  const audits = async () => {
    while (isChanging) await auditOnce();
  };
  const changes = async () => {
    await changeEpoch(net, { strategy: 'timestamp' });
    await changeEpoch(net, { certificates: 'ed25519' });
  };
  await Promise.all([audits(), changes().finally(() => (isChanging = false))]);
  await auditOnce();
  const { epochs, positions } = await auditOnce();
  expect(epochs).toHaveLength(3);
  expect(positions).toBeGreaterThan(epochs[2].after);
});
