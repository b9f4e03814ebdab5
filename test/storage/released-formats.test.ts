// A cluster folder as the first release wrote it. Every later version must open it whole.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../sdk/index.js';
import { toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { signatureOf } from '../../sdk/protocol/command.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { spawnCluster } from '../support/cluster.js';

const put = (key, value) => JSON.stringify({ op: 'put', key, value });

/** Copies the fixture over a cluster that has not started, and keeps that one's free ports. */
async function openFixture(name) {
  const net = await spawnCluster({ only: [] });
  onTestFinished(() => net.close());
  cpSync(new URL(`../fixtures/${name}`, import.meta.url), net.directory, { recursive: true });
  const cluster = JSON.parse(readFileSync(net.clusterFile, 'utf8'));
  for (const [i, { api, peer }] of net.cluster.replicas.entries())
    Object.assign(cluster.replicas[i], { api, peer });
  writeFileSync(net.clusterFile, JSON.stringify(cluster));
  return { ...net, cluster };
}

test('format 1 opens, passes the audit, and goes on ordering', async () => {
  const net = await openFixture('format-1');
  const receiptFile = join(net.directory, 'receipt.json');
  expect((await net.cli(['verify', receiptFile])).status).toBe(0);

  // Alone it can order nothing, so this is what its disk holds.
  await net.start(0);
  expect(await net.status(0)).toMatchObject({ position: 3, open: 2, heldBack: { commands: 1 } });
  const receipt = JSON.parse(readFileSync(receiptFile, 'utf8'));
  expect(await net.get(0, '/v1/commitments/3/receipt')).toEqual(receipt);
  expect((await net.get(0, '/v1/commitments/1?encoding=utf8')).requests).toEqual([
    put('colour', 'green'),
    'not JSON',
  ]);

  await Promise.all([1, 2, 3].map((replica) => net.start(replica)));
  await until(async () => (await net.status(3)).position === 5);
  const post = async (path, init) => (await fetch(net.urls[0] + path, { method: 'POST', ...init })).json();
  const repeat = { headers: { 'idempotency-key': 'fixture' }, body: put('gateway', 'yes') };
  expect(await post('/v1/requests', repeat)).toMatchObject({ position: 3, digest: receipt.digest });

  // Sequence 3 closes the gap before the command that was held back.
  const request = utf8(put('open-3', 'yes'));
  const third = signCommand(net.cluster.id, signingKey(Buffer.alloc(32, 2)), 3, [request]);
  const { proposer, sequence } = third;
  const body = JSON.stringify({
    proposer,
    sequence,
    requests: [request.toString('base64')],
    signature: toHex(signatureOf(third)),
  });
  expect(await post('/v1/commands', { body })).toMatchObject({ position: 6 });
  await until(async () => (await net.status(3)).position === 7);

  const client = await connect({ cluster: net.cluster, key: '01'.repeat(32) });
  onTestFinished(() => client.close());
  expect(await client.submit(put('size', '11'))).toMatchObject({ position: 8 });
  for (const [key, value] of Object.entries({ colour: 'green', size: '11', 'open-4': 'yes' })) {
    const { result } = await client.query(JSON.stringify({ op: 'get', key }));
    expect(JSON.parse(Buffer.from(result).toString())).toMatchObject({ value });
  }
  const audit = await net.cli(['audit', '--json']);
  expect(JSON.parse(audit.stdout)).toMatchObject({ verdict: 'verified' });
});
