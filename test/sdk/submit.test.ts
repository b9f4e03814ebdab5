import { randomBytes } from 'node:crypto';
import { getEventListeners } from 'node:events';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PhalanxError, SubmitError, verifyReceipt } from '../../sdk/index.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { clientOf, failureOf, frontsOf, numbered, orderedBy } from './fronts.js';
import { historyOf, net, pass, sequencesIn, submitAll } from './submitting.js';

describe('batching', () => {
  test('1,000 concurrent submits commit once each, in order, at the places that they were told', async () => {
    const client = await clientOf(net, { requestsPerCommand: 64 });
    const requests = numbered(1000);
    const answers = await submitAll(client, requests);
    expect(answers.map(({ index }) => index)).toEqual(requests.map((_, i) => i % 64));
    expect(new Set(answers.map(({ receipt }) => receipt)).size).toBe(16);
    expect(verifyReceipt(answers[999].receipt, net.cluster).position).toBe(answers[999].position);
    expect(await historyOf(client)).toEqual(requests);
  });

  test('a lone request does not linger, and one that comes during a flight leaves when that ends', async () => {
    const client = await clientOf(net, { lingerMs: 1_000_000, requestsPerCommand: 2 });
    await client.submit('alone');
    expect((await submitAll(client, numbered(3))).map(({ index }) => index)).toEqual([0, 1, 0]);
  });

  test('the commands of one tick share a frame, up to the number allowed in flight', async () => {
    const through = await frontsOf(net);
    const client = await clientOf(through, { requestsPerCommand: 1, commandsInFlight: 5 });
    await client.submit('first');
    const frames = [];
    through.all({
      toReplica(frame) {
        frames.push(sequencesIn(frame));
        return frame;
      },
    });
    await submitAll(client, numbered(6));
    expect(frames.find((sequences) => sequences.includes(2))).toEqual([2, 3, 4, 5, 6]);
  });

  test('large requests are split by bytes, and the largest allowed commits', async () => {
    const client = await clientOf(net);
    const { requestBytes } = net.cluster.limits;
    const answers = await submitAll(
      client,
      [100_000, 100_000, 100_000, requestBytes, 0].map((size) => randomBytes(size)),
    );
    expect(answers.map(({ index }) => index)).toEqual([0, 1, 0, 0, 0]);
    expect(await failureOf(client.submit(randomBytes(requestBytes + 1)))).toMatchObject({
      code: 'too-large',
      mayCommit: false,
    });
  });

  test('a buffer may be reused as soon as submit returns', async () => {
    const client = await clientOf(net);
    const buffer = Buffer.alloc(1);
    await Promise.all([...'abc'].map((letter) => client.submit(buffer.fill(letter))));
    expect(await historyOf(client)).toEqual(['a', 'b', 'c']);
  });
});

describe('pushing back', () => {
  test('refusals of a full backlog in mid-stream leave no gap', async () => {
    const small = await startCluster({
      limits: { backlogCommands: 4 },
      settings: { tuning: { heldBackCommands: 4 } },
    });
    onTestFinished(() => small.close());
    // Flow control would spare a lone client every refusal.
    for (const { service } of small.nodes) service.core.hasUsedItsPart = () => false;
    const through = await frontsOf(small);
    let refusals = 0;
    through.all({
      toClient(frame) {
        if (frame.kind === 'refused') refusals++;
        return frame;
      },
    });
    const client = await clientOf(through, { requestsPerCommand: 1 });
    await submitAll(client, numbered(30));
    expect(refusals).toBeGreaterThan(4);
    expect(await historyOf(client, small)).toEqual(numbered(30));
  });

  test('a full queue refuses at once, and ready waits for room', async () => {
    const client = await clientOf(net, { maxQueuedBytes: 1000 });
    const taken = submitAll(client, numbered(4));
    expect(await failureOf(client.submit('over'))).toMatchObject({ code: 'queue-full', mayCommit: false });
    await client.ready();
    await Promise.all([taken, client.submit('after')]);
    expect(await historyOf(client)).toEqual([...numbered(4), 'after']);
  });
});

describe('giving up', () => {
  test('a timeout says why and whether the request may commit, and leaves no gap', async () => {
    const through = await frontsOf(net);
    const client = await clientOf(through, { timeoutMs: 2000, requestsPerCommand: 1 });
    through.all({
      toReplica: (frame, answer) =>
        frame.kind === 'commands'
          ? answer({ kind: 'refused', sequence: 1, code: 'backlog-full', detail: 'full\x1b[2J' })
          : frame,
    });
    const [sent, queued] = await Promise.all(
      ['sent', 'queued'].map((request) => failureOf(client.submit(request))),
    );
    expect(sent).toBeInstanceOf(SubmitError);
    expect(sent).toBeInstanceOf(PhalanxError);
    expect(sent).toMatchObject({
      code: 'timeout',
      mayCommit: true,
      message: expect.stringContaining('full [2J (backlog-full)'),
    });
    expect(queued).toMatchObject({ code: 'timeout', mayCommit: false, digest: undefined });
    through.all({ toReplica: pass });
    await until(async () => (await net.get(0, `/v1/commands/${sent.digest}`)).status === 'committed');
    // On a busy machine this too may time out, and commit all the same.
    const { position } = await until(() => client.submit('last'));
    expect([...new Set(await orderedBy(net, client.proposer, position))]).toEqual(['sent', 'last']);
  });

  test('an abort in mid-stream drops only what was not sent', async () => {
    const through = await frontsOf(net);
    const client = await clientOf(through, { requestsPerCommand: 1 });
    const abort = new AbortController();
    through.all({
      toReplica(frame) {
        if (frame.kind === 'commands') abort.abort();
        return frame;
      },
    });
    const { signal } = abort;
    const outcomes = Promise.all([
      failureOf(client.submit('sent', { signal })),
      client.submit('kept'),
      failureOf(client.submit('dropped', { signal })),
      client.submit('also kept'),
    ]);
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    expect(await outcomes).toMatchObject([
      { code: 'aborted', mayCommit: true },
      {},
      { code: 'aborted', mayCommit: false },
      {},
    ]);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
    expect(await failureOf(client.submit('late', { signal }))).toMatchObject({
      code: 'aborted',
      mayCommit: false,
    });
    expect(await historyOf(client)).toEqual(['sent', 'kept', 'also kept']);
  });

  test('close fails what is open, and what comes later', async () => {
    const client = await clientOf(net);
    const open = failureOf(client.submit('never sent'));
    await client.close();
    for (const failure of [open, failureOf(client.submit('late')), failureOf(client.query('late'))]) {
      expect(await failure).toMatchObject({ code: 'closed', mayCommit: false });
    }
  });

  test('replies lost with their connections come again, and nothing commits twice', async () => {
    const through = await frontsOf(net);
    const client = await clientOf(through);
    through.all({ toClient: (frame) => (frame.kind === 'replies' ? undefined : frame) });
    const answer = client.submit('once');
    await until(async () => (await net.get(0, `/v1/proposers/${client.proposer}`)).committedSequence === 1);
    through.all({ toClient: pass });
    for (const front of through.fronts) front.hangUp();
    verifyReceipt((await answer).receipt, net.cluster);
    expect(await historyOf(client)).toEqual(['once']);
  });
});

test('commands commit with a replica down, and across a restart of all', async () => {
  const client = await clientOf(net, { requestsPerCommand: 1 });
  await net.stop(3);
  await client.submit('one down');
  const answers = submitAll(client, numbered(20));
  await Promise.all([0, 1, 2].map(net.stop));
  await Promise.all([0, 1, 2, 3].map((replica) => net.start(replica)));
  await answers;
  expect(await historyOf(client)).toEqual(['one down', ...numbered(20)]);
});
