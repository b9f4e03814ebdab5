import { randomBytes } from 'node:crypto';
import { getEventListeners } from 'node:events';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { PhalanxError, SubmitError, verifyReceipt } from '../../sdk/index.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { slotStatement } from '../../sdk/protocol/frames.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { clientOf, failureOf, frontsOf, numbered, orderedBy, replicaKey } from './fronts.js';

let net;
beforeAll(async () => {
  net = await startCluster();
});
afterAll(() => net.close());

const submitAll = (client, requests) => Promise.all(requests.map((request) => client.submit(request)));
const sequencesIn = (frame) =>
  frame.kind === 'commands' ? frame.bodies.map((body) => decodeCommand(net.cluster.id, body).sequence) : [];
const pass = (frame) => frame;
const withoutCommands = (frame) => (frame.kind === 'commands' ? undefined : frame);

/** Submits one more request, which a gap would hold up, and returns all that the key had ordered before it. */
async function historyOf(client, on = net) {
  const { position } = await client.submit('last');
  return (await orderedBy(on, client.proposer, position)).slice(0, -1);
}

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

describe('one key, several clients', () => {
  test('a restart while commands are in flight', async () => {
    const key = randomBytes(32);
    const before = await clientOf(net, { key, requestsPerCommand: 1 });
    const old = numbered(200, 'old').map((request) => before.submit(request).catch((error) => error));
    await old[20];
    await before.close();
    const after = await clientOf(net, { key, requestsPerCommand: 1 });
    await submitAll(after, numbered(50, 'new'));
    const history = await historyOf(after);
    const survivors = history.filter((request) => request.startsWith('old'));
    expect(history.filter((request) => request.startsWith('new'))).toEqual(numbered(50, 'new'));
    expect(survivors).toEqual(numbered(survivors.length, 'old'));
    const promisedNot = (await Promise.all(old)).findIndex((outcome) => outcome.mayCommit === false);
    expect(survivors.length).toBeLessThanOrEqual(promisedNot);
  });

  test('a restart that left a gap, with commands held back behind it', async () => {
    const key = randomBytes(32);
    for (const sequence of [2, 3, 4]) {
      const command = signCommand(net.cluster.id, signingKey(key), sequence, [Buffer.from(`old${sequence}`)]);
      await Promise.all(net.nodes.map(({ service }) => service.submit(command, { sentToAll: true })));
    }
    const client = await clientOf(net, { key, requestsPerCommand: 1 });
    await submitAll(client, numbered(10));
    expect(await historyOf(client)).toEqual(['r0', 'old2', 'old3', 'old4', ...numbered(10).slice(1)]);
  });

  test('two at once: each request commits once and in order, or fails for good and says why', async () => {
    const key = randomBytes(32);
    const clients = await Promise.all(
      [0, 1].map(() => clientOf(net, { key, requestsPerCommand: 2, commandsInFlight: 4 })),
    );
    const outcomes = await Promise.all(
      clients.map((client, c) =>
        Promise.all(
          numbered(40, `${c}/`).map((request) =>
            client.submit(request).then(
              () => request,
              (error) => error,
            ),
          ),
        ),
      ),
    );
    const history = await historyOf(clients[0]);
    for (const [c, own] of outcomes.entries()) {
      const committed = own.filter((outcome) => typeof outcome === 'string');
      expect(committed.length).toBeGreaterThan(0);
      expect(history.filter((request) => request.startsWith(`${c}/`))).toEqual(committed);
      for (const error of own.filter((outcome) => typeof outcome !== 'string'))
        expect(error).toMatchObject({ code: 'key-in-use', mayCommit: false });
    }
  });

  test('a request that loses its slot and is overtaken fails, rather than commit out of order', async () => {
    const key = randomBytes(32);
    const through = await frontsOf(net);
    const client = await clientOf(through, { key, requestsPerCommand: 1 });
    await client.submit('first');
    through.all({
      toClient: (frame) =>
        frame.kind === 'replies' && frame.replies[0].sequence === 2 && frame.replies.length === 1
          ? undefined
          : frame,
    });
    const rival = signCommand(net.cluster.id, signingKey(key), 2, [Buffer.from('rival')]);
    await Promise.all(net.nodes.map(({ service }) => service.submit(rival, { sentToAll: true })));
    const [loser] = await Promise.all([failureOf(client.submit('loser')), client.submit('later')]);
    expect(loser).toMatchObject({ code: 'key-in-use', mayCommit: false });
    expect(await historyOf(client)).toEqual(['first', 'rival', 'later']);
  });

  test('two in turn with the same request commit it twice', async () => {
    const key = randomBytes(32);
    const [first, second] = [await clientOf(net, { key }), await clientOf(net, { key })];
    await first.submit('add 1');
    await until(() =>
      net.nodes.every(({ service }) => service.core.proposer(first.proposer).committedSequence === 1),
    );
    // Frames keep their order, so the answers come after the news of the first's command.
    await second.query('anything');
    await second.submit('add 1');
    expect(await historyOf(first)).toEqual(['add 1', 'add 1']);
  });
});

describe('one lying replica', () => {
  const spoil = (bytes) => bytes.map((byte) => byte ^ 1);
  const lies = {
    'claims a next sequence far ahead': {
      toClient: (frame) => ({ ...frame, nextSequence: 1e9, highestSequence: 1e9 }),
    },
    'claims that the key is new': {
      toClient: (frame) => ({ ...frame, nextSequence: 1, highestSequence: 0 }),
    },
    'reports commitments far ahead': {
      toClient: (frame) => ({
        ...frame,
        replies: frame.replies?.map((reply) => ({ ...reply, sequence: 1e9 })),
      }),
    },
    'says nothing': { toClient: () => undefined },
    'sends garbage': { toClient: (frame) => [frame, Uint8Array.of(2, 255)] },
    'forges its signature': {
      toClient: (frame) => ({ ...frame, signature: frame.signature && spoil(frame.signature) }),
    },
    'changes its replies and repeats them': {
      toClient(frame) {
        const changed = {
          ...frame,
          replies: frame.replies?.map((reply) => ({ ...reply, bytes: spoil(reply.bytes) })),
        };
        return frame.replies ? [changed, changed] : frame;
      },
    },
    'refuses everything': {
      toReplica(frame, answer) {
        for (const sequence of sequencesIn(frame))
          answer({ kind: 'refused', sequence, code: 'bad-signature', detail: 'no' });
        return withoutCommands(frame);
      },
    },
    'signs that every slot is taken': {
      toReplica(frame, answer) {
        for (const command of (frame.bodies ?? []).map((body) => decodeCommand(net.cluster.id, body))) {
          const digest = 'ab'.repeat(32);
          const signature = replicaKey(net, 0).sign(slotStatement(net.cluster.id, command, digest));
          for (const _ of [1, 2])
            answer({ kind: 'taken', sequence: command.sequence, digest, signature, nextSequence: 1e9 });
        }
        return withoutCommands(frame);
      },
    },
  };

  test.each(Object.keys(lies))('%s, and neither changes nor stops anything', async (name) => {
    const key = randomBytes(32);
    await (await clientOf(net, { key })).submit('earlier');
    const through = await frontsOf(net);
    Object.assign(through.fronts[0], lies[name]);
    const client = await clientOf(through, { key, requestsPerCommand: 2 });
    for (const { receipt } of await submitAll(client, numbered(6))) verifyReceipt(receipt, net.cluster);
    expect(await historyOf(client)).toEqual(['earlier', ...numbered(6)]);
  });

  test('a command that reaches one honest replica commits', async () => {
    const through = await frontsOf(net);
    for (const front of through.fronts.slice(1)) front.toReplica = withoutCommands;
    const client = await clientOf(through);
    await client.submit('narrow');
    expect(await historyOf(client)).toEqual(['narrow']);
  });
});

describe('a signer', () => {
  test('that fails, or signs wrongly, leaves no gap', async () => {
    const key = signingKey(randomBytes(32));
    const turns = [
      () => Promise.reject(new Error('the user declined')),
      () => randomBytes(64),
      () => Uint8Array.of(1),
    ];
    const client = await clientOf(net, {
      key: {
        publicKey: key.publicKey.toUpperCase(),
        sign: async (digest) => (turns.shift() ?? key.sign)(digest),
      },
    });
    for (const cause of ['the user declined', 'no valid Ed25519', 'no valid Ed25519']) {
      expect(await failureOf(client.submit('no'))).toMatchObject({
        code: 'signer-failed',
        mayCommit: false,
        message: expect.stringContaining(cause),
      });
    }
    await submitAll(client, numbered(3));
    expect(await historyOf(client)).toEqual(numbered(3));
  });

  test('that is slow never gets a request committed that was aborted meanwhile', async () => {
    const key = signingKey(randomBytes(32));
    const abort = new AbortController();
    const sign = (digest) => {
      abort.abort();
      return key.sign(digest);
    };
    const client = await clientOf(net, { key: { publicKey: key.publicKey, sign } });
    const [aborted] = await Promise.all([failureOf(client.submit('aborted', abort)), client.submit('kept')]);
    expect(aborted).toMatchObject({ code: 'aborted', mayCommit: false });
    expect(await historyOf(client)).toEqual(['kept']);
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
