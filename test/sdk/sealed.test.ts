import { randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test } from 'vitest';
import { connect, PhalanxError, verifyReceipt } from '../../sdk/index.js';
import { fromHex, toBase64, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { decodeCommand, requestsOf } from '../../sdk/protocol/command.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { rootFromProof } from '../../sdk/protocol/merkle.js';
import { encodeReply } from '../../sdk/protocol/reply.js';
import { hashResults } from '../../sdk/protocol/results.js';
import { SEALED_TAG, unwrap } from '../../sdk/protocol/sealing/envelope.js';
import { primitives } from '../../sdk/protocol/sealing/primitives.js';
import { encodeRecord } from '../../sdk/protocol/sealing/record.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { startCluster, writeCluster } from '../support/cluster.js';
import { clientOf, failureOf, frontsOf, numbered, replicaKey, text } from './fronts.js';
import { historyOf, net, pass, submitAll } from './submitting.js';

async function clusterWith(options) {
  const own = await startCluster(options);
  onTestFinished(() => own.close());
  return own;
}

async function commitmentAt(client, position) {
  for await (const commitment of client.subscribe({ from: position })) return commitment;
}

/** Fronts that note each command which replica 0 is sent. */
async function watching(on) {
  const through = await frontsOf(on);
  const bodies = [];
  through.fronts[0].toReplica = (frame) => {
    bodies.push(...(frame.bodies ?? []).map((body) => Buffer.from(body)));
    return frame;
  };
  return { ...through, bodies };
}

test('no plaintext leaves a sealing client, and readers get what the application got', async () => {
  const kv = await clusterWith({ application: 'kv' });
  const through = await watching(kv);
  // With no direct answer, a query is ordered.
  for (const front of through.fronts)
    front.toClient = (frame) =>
      frame.kind === 'answer' ? { kind: 'declined', id: frame.id, detail: '' } : frame;
  const client = await clientOf(through, { sealed: true });
  const requests = ['{"op":"put","key":"secret","value":"1"}', 'nonsense', '{"op":"get","key":"secret"}'];
  const answers = await submitAll(client, requests);
  expect(answers.map(({ index, refused }) => [index, refused])).toEqual([
    [0, false],
    [1, true],
    [2, false],
  ]);
  expect(text(answers[2].result)).toBe('{"value":"1"}');
  expect(text((await client.query(requests[2])).result)).toBe('{"value":"1"}');
  expect(through.bodies).toHaveLength(2);
  expect(Buffer.concat(through.bodies).includes('secret')).toBe(false);

  const [{ position, receipt, sealed }] = answers;
  const commitment = await commitmentAt(await clientOf(kv), position);
  expect(commitment.requests.map(text)).toEqual(requests);
  expect(commitment.results.map(text)).toEqual(answers.map(({ result }) => text(result)));
  expect(commitment).toMatchObject({ refused: [1], sealed: { verdict: 'open', seed: sealed.seed } });
  expect(commitment.sealed.envelope.map(toBase64)).toEqual(sealed.envelope.map(toBase64));

  const path = `/v1/commitments/${position}?encoding=utf8`;
  const shown = await kv.get(receipt.signatures[0].replica, path);
  verifyReceipt(receipt, kv.cluster, commitment);
  verifyReceipt(receipt, kv.cluster, shown, { encoding: 'utf8' });
  const lies = {
    'not those in its envelope': { requests: requests.with(0, 'another') },
    'results are not those': { sealed: { ...shown.sealed, seed: ZERO_HASH } },
    'has no results': { sealed: { verdict: 'void', envelope: shown.sealed.envelope } },
    'expected a seed': { sealed: { ...shown.sealed, verdict: 'stale' } },
    'do not hash to its digest': { sealed: undefined },
    'the command is sealed': { sealed: undefined, requests: sealed.envelope },
  };
  for (const [message, lie] of Object.entries(lies))
    expect(() => verifyReceipt(receipt, kv.cluster, { ...shown, ...lie }, { encoding: 'utf8' })).toThrow(
      message,
    );
  const padded = { ...shown, requests: [...requests, ''], results: [...shown.results, ''] };
  expect(() => verifyReceipt(receipt, kv.cluster, padded, { encoding: 'utf8' })).toThrow(PhalanxError);
});

test('padTo gives short and long requests one size', async () => {
  const through = await watching(net);
  const client = await clientOf(through, { sealed: true, padTo: 2000 });
  for (const request of ['', 'x'.repeat(1900), 'x'.repeat(2100)]) await client.submit(request);
  const [short, long, longer] = through.bodies.map(({ length }) => length);
  expect(long).toBe(short);
  expect(longer).toBeGreaterThan(long);
});

test('commands are sized after sealing', async () => {
  const limits = { requestBytes: 300, commandBytes: 2000, requestsPerCommand: 5 };
  const small = await clusterWith({ limits });
  const client = await clientOf(small, { sealed: true, timeoutMs: 20_000 });
  const requests = Array.from({ length: 24 }, (_, i) => 'x'.repeat(300 - 7 * i));
  const answers = await submitAll(client, requests);
  expect(Math.max(...answers.map(({ index }) => index))).toBeGreaterThan(1);
  expect(await historyOf(client, small)).toEqual(requests);
  await expect(connect({ cluster: small.cluster, sealed: true, padTo: 1500 })).rejects.toThrow('do not fit');
});

test('a resend has the same bytes, and a new slot has a new seed', async () => {
  const key = randomBytes(32);
  const through = await frontsOf(net);
  const sent = [];
  through.all({ toReplica: (frame) => (frame.bodies ? void sent.push(...frame.bodies) : frame) });
  const client = await clientOf(through, { key, sealed: true });
  const answer = client.submit('buy');
  await until(() => sent.length === 4);
  through.fronts[0].hangUp();
  await until(() => sent.length > 4);
  expect(new Set(sent.map(toBase64)).size).toBe(1);

  await (await clientOf(net, { key, sealed: true })).submit('buy');
  through.all({ toReplica: pass });
  for (const front of through.fronts) front.hangUp();
  const { sealed } = await answer;
  const first = decodeCommand(net.cluster.id, sent[0]);
  const seal = new Seal(primitives, sealingTerms(net.cluster), first);
  expect(seal.decrypt(unwrap(requestsOf(first.body)), fromHex(sealed.seed))).toBeUndefined();
  expect(await historyOf(client)).toEqual(['buy', 'buy']);
});

test('a plain request that starts like an envelope runs as it is, in its place', async () => {
  const client = await clientOf(net);
  const tagged = `${text(SEALED_TAG)}no envelope`;
  const requests = [tagged, tagged, ...numbered(2), tagged, 'end'];
  const answers = await submitAll(client, requests);
  expect(answers.map(({ sealed }) => sealed !== undefined)).toEqual(requests.map((each) => each === tagged));
  expect(await historyOf(client)).toEqual(requests);
});

test.each([
  ['void', Buffer.alloc(8)],
  ['stale', Buffer.alloc(400, 1)],
])('a %s command is read with no requests, and verifies', async (verdict, envelope) => {
  const command = signCommand(net.cluster.id, signingKey(randomBytes(32)), 1, [
    Buffer.concat([SEALED_TAG, envelope]),
  ]);
  const reader = await clientOf(net);
  const { position } = await reader.submit('before');
  for (const { service } of net.nodes) await service.submit(command, {});
  const commitment = await commitmentAt(reader, position + 1);
  expect(commitment).toMatchObject({ requests: [], results: [], refused: [], sealed: { verdict } });
  const receipt = await until(() => net.nodes[0].service.receipt(position + 1));
  verifyReceipt(receipt, net.cluster, commitment);
  const invented = { ...commitment, requests: [Buffer.of()], results: [Buffer.of()] };
  expect(() => verifyReceipt(receipt, net.cluster, invented)).toThrow('has no results');
});

test('if f+1 replicas sign that a good command is void, its sender gets the seed that refutes them', async () => {
  const through = await frontsOf(net);
  let command;
  for (const [replica, front] of through.fronts.entries()) {
    front.toReplica = (frame, answer) => {
      if (frame.kind !== 'commands') return frame;
      command = decodeCommand(net.cluster.id, frame.bodies[0]);
      const results = encodeRecord({ verdict: 'void' });
      const reply = {
        position: 1,
        digest: command.digest,
        path: 'normal',
        timestamp: 1,
        previous: ZERO_HASH,
        results,
      };
      const chain = chainHash(ZERO_HASH, { ...reply, resultsHash: hashResults(results) });
      const checkpoint = { first: 1, count: 1, root: rootFromProof(chain, 0, 1, []) };
      const signature = replicaKey(net, replica).sign(checkpointStatement(net.cluster.id, checkpoint));
      answer({
        kind: 'replies',
        checkpoint,
        signature,
        replies: [{ sequence: 1, bytes: encodeReply(reply, []) }],
      });
    };
  }
  const error = await failureOf((await clientOf(through, { sealed: true })).submit('buy'));
  expect(error).toMatchObject({ code: 'voided', mayCommit: false, receipt: { digest: command.digest } });
  const seal = new Seal(primitives, sealingTerms(net.cluster), command);
  expect(seal.judge(unwrap(requestsOf(command.body)), fromHex(error.seed)).map(text)).toEqual(['buy']);
});

describe('the terms and settings of a cluster', () => {
  test.each([
    ['off', { sealed: true }, 'sealing-off'],
    ['required', { sealed: false }, 'sealed-only'],
    ['allowed', { padTo: 1000 }, 'malformed'],
    ['allowed', { sealed: 'true' }, 'malformed'],
    ['allowed', { seald: true }, 'malformed'],
  ])('with sealing %s, connect refuses %o before it dials', async (sealing, options, code) => {
    const files = await writeCluster({ sealing });
    await files.close();
    await expect(connect({ cluster: files.cluster, ...options })).rejects.toMatchObject({ code });
  });

  test('where sealing is required, it is the default', async () => {
    const client = await clientOf(await clusterWith({ sealing: 'required' }));
    expect(await client.submit('buy')).toMatchObject({ refused: false, sealed: { verdict: 'open' } });
  });

  test('where sealing is off, the tag means nothing', async () => {
    const client = await clientOf(await clusterWith({ sealing: 'off' }));
    const { position, sealed } = await client.submit(SEALED_TAG);
    expect(sealed).toBeUndefined();
    expect((await commitmentAt(client, position)).requests.map(text)).toEqual([text(SEALED_TAG)]);
  });

  test('a plain client fails early only when no replica in reach takes plain commands', async () => {
    const strict = await clusterWith({ settings: (replica) => ({ api: { sealedOnly: replica > 0 } }) });
    const client = await clientOf(strict, { requestsPerCommand: 1 });
    expect((await client.submit('through replica 0')).refused).toBe(false);
    await strict.stop(0);
    const errors = await Promise.all(numbered(2).map((request) => failureOf(client.submit(request))));
    expect(errors.map(({ code }) => code)).toEqual(['sealed-only', 'sealed-only']);
  });
});
