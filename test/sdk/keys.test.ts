import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { clientOf, failureOf, frontsOf, numbered } from './fronts.js';
import { historyOf, net, submitAll } from './submitting.js';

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
