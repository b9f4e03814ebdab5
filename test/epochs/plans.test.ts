import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { readEpochs } from '../../server/node/files.js';
import { Keyring } from '../../server/node/keyring.js';
import { generateKey } from '../../server/node/keys.js';
import { PlanFile } from '../../server/node/plan-file.js';
import { makePlan } from '../../server/operator/epochs/make-plan.js';
import { warningsOf } from '../../server/operator/epochs/warnings.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, QUICK } from '../support/epochs.js';

let net;
let epochs;
beforeAll(async () => {
  net = await startCluster({ settings: QUICK, format: 1 });
  epochs = readEpochs(net.clusterFile);
});
afterAll(() => net.close());

let port = 1;
const newcomer = () => ({
  key: generateKey().publicKey,
  api: `http://127.0.0.1:${port++}`,
  peer: `wss://127.0.0.1:${port++}`,
});

function approved(change, signers = [0, 1, 2], nowMs = Date.now()) {
  const file = makePlan(epochs, change, nowMs);
  for (const replica of signers) file.approve(new Keyring(join(net.folder(replica), 'key.json')).keys[0]);
  return file;
}

test.each([
  ['too few members', () => ({ remove: [3] }), 'at least 4 replicas'],
  ['a number that is not there', () => ({ remove: [7] }), 'replica 7 is no member of epoch 0'],
  [
    "a member's key",
    () => ({ add: [{ ...newcomer(), key: net.cluster.replicas[1].key }] }),
    'is a member already',
  ],
  [
    "a member's port",
    () => ({ add: [{ ...newcomer(), peer: net.cluster.replicas[1].peer }] }),
    'the peer of replica 1',
  ],
  ['limits that do not fit together', () => ({ limits: { commandBytes: 1000 } }), 'limits.commandBytes'],
  [
    'more than can be ordered',
    () => ({ proposers: Array.from({ length: 17_000 }, (_, i) => String(i).padStart(64, '0')) }),
    'this cluster can order',
  ],
])('a plan with %s is refused', (_, change, message) => {
  expect(() => makePlan(epochs, change())).toThrow(message);
});

test('a plan warns of each way in which it harms released clients, and of none otherwise', () => {
  const warnings = (change) => warningsOf(epochs, makePlan(epochs, change).plan.terms).join('\n');
  expect(warnings({ strategy: 'anchor-high' })).toBe('');
  expect(warnings({ remove: [0, 1, 2], add: [newcomer(), newcomer(), newcomer()] })).toContain(
    'will stop working',
  );
  expect(warnings({ remove: [0, 1], add: [newcomer(), newcomer()] })).not.toContain('will stop working');
  expect(warnings({ add: [newcomer(), newcomer(), newcomer()] })).toContain('too few signatures');
  expect(warnings({ sealing: 'required' })).toContain('cannot seal');
  expect(warnings({ limits: { requestBytes: 100 } })).toContain('stall');
});

test('a plan file reads in any encoding, and not once an address or a term is edited', () => {
  const file = approved({ add: [newcomer()] });
  const text = JSON.stringify(file, null, 2);
  const path = join(net.directory, 'plan.json');
  const read = (content) => {
    writeFileSync(path, content);
    return PlanFile.read(path);
  };
  expect(read(Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le')).request).toEqual(
    file.request,
  );
  expect(() => read(text.replace(file.plan.terms.replicas[4].api, 'http://127.0.0.1:9999'))).toThrow(
    "no member's signature",
  );
  expect(() => read(text.replace('"anchor"', '"timestamp"'))).toThrow('the plan hashes to');
});

test('a replica takes no plan that lacks approvals, has expired, or follows an epoch that is over', async () => {
  const post = async (body) => (await fetch(`${net.urls[0]}/v1/plans`, { method: 'POST', body })).json();
  const refusal = (text) => ({ code: 'bad-plan', detail: expect.stringContaining(text) });
  const change = { strategy: 'timestamp' };
  expect(await post('nonsense')).toMatchObject({ code: 'bad-plan' });
  expect(await post(approved(change, [0, 1]).request)).toMatchObject(refusal('needs 3 approvals'));
  expect(await post(approved(change, [0, 1, 2], 0).request)).toMatchObject(refusal('expired'));
  const rival = approved(change);
  expect(await post(rival.request)).toMatchObject({ epochId: rival.epochId, applied: false });
  const now = (await changeEpoch(net, { sealing: 'allowed' })).epochs;
  expect(await post(rival.request)).toMatchObject(refusal('follows epoch'));
  expect(() => makePlan(now, { sealing: 'off' })).toThrow('sealing cannot be turned off again');

  const path = join(net.directory, 'rival.json');
  writeFileSync(path, JSON.stringify(rival));
  const before = readFileSync(net.clusterFile, 'utf8');
  const { status, stderr } = await net.cli(['epoch', 'apply', path]);
  expect([status, stderr]).toEqual([1, expect.stringContaining('another plan took effect, as epoch 1')]);
  expect(readFileSync(net.clusterFile, 'utf8')).toBe(before);
});
