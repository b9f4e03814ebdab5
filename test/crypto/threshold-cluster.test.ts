import { bls12_381 } from '@noble/curves/bls12-381.js';
import { expect, onTestFinished, test } from 'vitest';
import { fromBase64, fromHex } from '../../sdk/protocol/bytes.js';
import { readDecision } from '../../server/consensus/hotstuff/block.js';
import { logStatement } from '../../server/mempool/log.js';
import { spawnCluster } from '../support/cluster.js';

test('a cluster with threshold certificates goes on without a killed replica, and stops waiting for it to lead', async () => {
  const net = await spawnCluster({ certificates: 'bls-threshold' });
  onTestFinished(net.close);
  let position = 0;
  /** Returns the blocks that were decided meanwhile. */
  async function order(count) {
    const from = (await net.status(0)).decidedHeight + 1;
    for (let i = 0; i < count; i++) {
      const response = await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: 'hello' });
      expect((await response.json()).position).toBe(++position);
    }
    const { decisions } = await net.get(0, `/v1/decisions?from=${from}&limit=1000`);
    return decisions.map(
      ({ height, payload, proof }) =>
        readDecision({ height, payload: fromBase64(payload), proof: fromBase64(proof) }, 4).block,
    );
  }

  await order(3);
  await net.kill(3);
  await order(4);
  const blocks = await order(20);
  expect(blocks.flatMap(({ heard }) => heard)).not.toContain(3);
  expect(new Set(blocks.map(({ author }) => author))).toEqual(new Set([0, 1, 2]));
  // Taking turns with the dead replica would lose at least one round in four.
  const rounds = blocks.at(-1).round - blocks[0].round + 1;
  expect(blocks.length / rounds).toBeGreaterThan(0.9);
  expect(new Set(blocks.map(({ qc }) => qc.certificate.length))).toEqual(new Set([96]));

  const [log] = (await net.get(1, '/v1/logs/0')).logs;
  const { hash, verify } = bls12_381.longSignatures;
  const message = hash(logStatement(net.cluster.id, log), 'BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_');
  expect(verify(fromBase64(log.certificate), message, fromHex(net.cluster.groupKey))).toBe(true);

  const { status, stdout } = await net.cli(['audit', '--json', '--replica', 3]);
  expect(JSON.parse(stdout)).toMatchObject({
    verdict: 'verified',
    positions: position,
    sources: [{ replica: 3, kind: 'unavailable' }],
  });
  expect(status).toBe(0);
});
