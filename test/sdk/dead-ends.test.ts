// Whatever means no progress, or another history, reaches the caller.
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { SubscribeError } from '../../sdk/index.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { clientOf, failureOf, frontsOf, numbered, text } from './fronts.js';
import { historyOf, net, pass } from './submitting.js';

const ALL = [0, 1, 2, 3];

async function ownCluster(options) {
  const own = await startCluster(options);
  onTestFinished(() => own.close());
  return own;
}

describe('a signer that never answers', () => {
  test('holds up only its own command, and its late signature is not used', async () => {
    const key = signingKey(randomBytes(32));
    let answerLate;
    const sign = (digest) =>
      answerLate
        ? key.sign(digest)
        : new Promise((resolve) => {
            answerLate = () => resolve(key.sign(digest));
          });
    const client = await clientOf(net, { key: { publicKey: key.publicKey, sign } });
    const abort = new AbortController();
    const ignored = failureOf(client.submit('ignored', abort));
    await until(() => answerLate);
    const next = client.submit('next');
    abort.abort();
    expect(await ignored).toMatchObject({ code: 'aborted', mayCommit: false });
    await next;
    answerLate();
    expect(await historyOf(client)).toEqual(['next']);
  });

  test('is named by the timeout, and a steady stream of requests behind it gets going again', async () => {
    const key = signingKey(randomBytes(32));
    let prompts = 0;
    const sign = (digest) =>
      new Promise((resolve) => ++prompts > 1 && setTimeout(() => resolve(key.sign(digest)), 200));
    const client = await clientOf(net, { key: { publicKey: key.publicKey, sign }, timeoutMs: 2000 });
    const ignored = failureOf(client.submit('ignored'));
    const stream = setInterval(() => client.submit('more').catch(() => {}), 20);
    onTestFinished(() => clearInterval(stream));
    expect(await ignored).toMatchObject({
      code: 'timeout',
      mayCommit: false,
      message: expect.stringContaining('the signer has not answered'),
    });
    await until(() => net.nodes[0].service.core.proposer(key.publicKey).committedSequence > 0);
  });
});

describe('a subscription', () => {
  const declining = (frame, answer) =>
    frame.kind === 'subscribe' ? answer({ kind: 'declined', id: frame.id, detail: 'full\x1b[2J' }) : frame;
  const withoutPages = (frame) => (frame.kind === 'page' ? undefined : frame);

  test('that honest replicas decline throws, even if a faulty one takes it and sends nothing', async () => {
    const { position } = await (await clientOf(net)).submit('one');
    const through = await frontsOf(net);
    for (const front of through.fronts.slice(1)) front.toReplica = declining;
    through.fronts[0].toClient = withoutPages;
    const client = await clientOf(through, { stallMs: 100 });
    const error = await failureOf(client.subscribe({ from: position }).next());
    expect(error).toBeInstanceOf(SubscribeError);
    expect(error).toMatchObject({
      code: 'declined',
      message: expect.stringContaining('replica 1: full [2J'),
    });
    await client.submit('the client still works');
  });

  test('that is declined for a moment goes on', async () => {
    const { position } = await (await clientOf(net)).submit('one');
    const through = await frontsOf(net);
    for (const front of through.fronts) {
      front.toReplica = (frame, answer) => {
        if (frame.kind === 'subscribe') front.toReplica = pass;
        return declining(frame, answer);
      };
    }
    const client = await clientOf(through, { stallMs: 100 });
    expect((await client.subscribe({ from: position }).next()).value.position).toBe(position);
  });

  test('that no replica serves throws', async () => {
    const { position } = await (await clientOf(net)).submit('one');
    const through = await frontsOf(net);
    through.all({ toClient: withoutPages });
    through.fronts[0].toClient = (frame) => ({ ...frame, previous: 'ab'.repeat(32) });
    const client = await clientOf(through, { stallMs: 100, timeoutMs: 2000 });
    expect(await failureOf(client.subscribe({ from: position }).next())).toMatchObject({
      code: 'stalled',
      message: expect.stringMatching(
        /replica 0: it sent a page that does not hold; replica 1: it sends nothing/,
      ),
    });
  });
});

describe('another history', () => {
  test.each([
    ['shorter', 0],
    ['as long', 2],
    ['longer', 4],
  ])('that is %s ends subscriptions and requests', async (_, length) => {
    const own = await ownCluster();
    const through = await frontsOf(own);
    const [writer, reader] = [await clientOf(through), await clientOf(through)];
    for (const request of numbered(2, 'old')) await writer.submit(request);
    const feed = reader.subscribe({ from: 1 });
    for (const request of numbered(2, 'old'))
      expect(text((await feed.next()).value.requests[0])).toBe(request);

    through.all({ toClient: () => undefined });
    await Promise.all(ALL.map(own.stop));
    for (const replica of ALL)
      for (const end of ['', '-wal', '-shm'])
        rmSync(join(own.folder(replica), `replica.db${end}`), { force: true });
    await Promise.all(ALL.map((replica) => own.start(replica)));
    const newcomer = await clientOf(own);
    for (const request of numbered(length, 'new')) await newcomer.submit(request);
    through.all({ toClient: pass });
    for (const front of through.fronts) front.hangUp();

    const replaced = { code: 'history-replaced' };
    const waiting = failureOf(writer.submit('into a gap'));
    expect(await failureOf(feed.next())).toMatchObject({ ...replaced, name: 'SubscribeError' });
    expect(await waiting).toMatchObject(replaced);
    expect(await failureOf(reader.query('later'))).toMatchObject({ ...replaced, mayCommit: false });
    expect(await failureOf(writer.subscribe().next())).toMatchObject(replaced);
  });

  test('is not suspected of replicas that have executed a position and lack its receipt', async () => {
    const through = await frontsOf(net);
    const client = await clientOf(through);
    await client.submit('before');
    let heartbeats = 0;
    through.all({
      toClient(frame) {
        if (frame.kind === 'position') heartbeats++;
        return { ...frame, position: 0 };
      },
    });
    for (const front of through.fronts) front.hangUp();
    await until(() => heartbeats >= 4 * 8);
    expect(await historyOf(client)).toEqual(['before']);
  });

  test('of another cluster at the same addresses is named', async () => {
    const through = await frontsOf(net);
    const client = await clientOf(through, { timeoutMs: Number.POSITIVE_INFINITY });
    through.all({
      toClient: (frame) => (frame.cluster ? { ...frame, cluster: 'ab'.repeat(32) } : undefined),
    });
    for (const front of through.fronts) front.hangUp();
    for (const error of await Promise.all([client.subscribe().next(), client.query('x')].map(failureOf)))
      expect(error).toMatchObject({ code: 'wrong-cluster', message: expect.stringContaining('abab') });
  });
});
