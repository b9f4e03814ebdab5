// What a client and a replica refuse to take for a link, a plan or a signature, and at what cost.
import { expect, test, vi } from 'vitest';
import { Outlook } from '../../sdk/outlook.js';
import { utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { PATHS } from '../../sdk/protocol/commitment.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { CheckpointSignatures, verifierOf, verifyNow } from '../../sdk/signatures.js';
import { restartNotice } from '../../server/api/socket/news.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { makePlan } from '../../server/operator/epochs/make-plan.js';

const replicas = [1, 2, 3, 4].map((i) => ({
  key: signingKey(Buffer.alloc(32, i)).publicKey,
  api: `http://127.0.0.1:740${i}`,
  peer: `wss://127.0.0.1:750${i}`,
}));
const terms = {
  strategy: 'anchor',
  certificates: 'ed25519',
  application: 'kv',
  limits: DEFAULT_LIMITS,
  replicas,
};
const epochs = new Epochs({ format: 1, id: ZERO_HASH, nonce: ZERO_HASH, ...terms }, verifyNow);

test('a plan must have room for a filler', () => {
  expect(() => makePlan(epochs, { limits: { requestBytes: 17 } })).toThrow(
    'requestBytes must be at least 18',
  );
  expect(makePlan(epochs, { limits: { requestBytes: 18 } }).plan.terms.limits.requestBytes).toBe(18);
});

test('a link from the network cannot have keys checked', () => {
  const checkpoint = { first: 1, count: 1, root: ZERO_HASH };
  const hashes = { cluster: ZERO_HASH, digest: ZERO_HASH, resultsHash: ZERO_HASH, previous: ZERO_HASH };
  const receipt = {
    format: 1,
    position: 1,
    path: PATHS[0],
    timestamp: 0,
    ...hashes,
    proof: [],
    checkpoint,
    signatures: [],
  };
  const link = {
    epoch: 1,
    id: ZERO_HASH,
    switch: '',
    receipt,
    replicas: [{ ...replicas[0], key: ZERO_HASH }],
  };
  const frame = { kind: 'link', epoch: 1, json: utf8(JSON.stringify(link)) };
  expect(() => new Outlook(epochs).learn(frame)).toThrow(/^link: unknown field "replicas"$/);
});

test('one offer costs one check for each member, however often it names that member', async () => {
  const verify = vi.spyOn(verifierOf(replicas[0].key), 'verify');
  const signatures = new CheckpointSignatures(epochs.newest, { first: 1, count: 1, root: ZERO_HASH });
  expect(await signatures.offer(Array(100).fill({ replica: 0, signature: '01'.repeat(64) }))).toEqual([0]);
  expect(verify).toHaveBeenCalledTimes(1);
});

test('the notice of a restart goes to the clients that it has stranded, and to no other', () => {
  const all = ['a', 'b', 'c', 'd'].map((epochId, epoch) => ({ epoch, epochId }));
  const restarted = { lastRestart: all[2], get: (epoch) => all[epoch] };
  const isTold = (since) => restartNotice(restarted, since) !== undefined;
  expect([undefined, ...all].map(isTold)).toEqual([true, true, true, false, false]);
  // Of another cluster, of an epoch that the restart abandoned, and ahead of this replica.
  expect([0, 2, 4].map((epoch) => isTold({ epoch, epochId: 'x' }))).toEqual([false, true, false]);
  expect(restartNotice(epochs)).toBeUndefined();
});
