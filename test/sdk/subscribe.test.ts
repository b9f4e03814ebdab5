import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { connect, verifyReceipt } from '../../sdk/index.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { decodeReplicaFrame, encodeReplicaFrame } from '../../sdk/protocol/frames.js';
import { hashResults, ORDERED_QUERY_PREFIX } from '../../sdk/protocol/results.js';
import { answerStatement } from '../../sdk/protocol/statements.js';
import { until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';
import { clientOf, failureOf, frontsOf, numbered, orderedBy, replicaKey, text } from './fronts.js';

const put = (key, value) => JSON.stringify({ op: 'put', key, value });
const get = (key) => JSON.stringify({ op: 'get', key });
/** Enough for about ten pages. */
const history = numbered(40).map((key) => put(key, 'x'.repeat(60_000)));

let net;
let answers;
beforeAll(async () => {
  net = await startCluster({ application: 'kv' });
  const client = await connect({ cluster: net.cluster, requestsPerCommand: 1 });
  answers = await Promise.all(history.map((request) => client.submit(request)));
  await client.close();
  await until(() => net.nodes.every(({ service }) => service.receiptPosition === 40));
});
afterAll(() => net.close());

async function take(iterator, count) {
  const taken = [];
  for await (const commitment of iterator) if (taken.push(commitment) === count) break;
  return taken;
}

function expectHistory(taken) {
  expect(taken.map(({ requests }) => text(requests[0]))).toEqual(history);
  expect(taken).toMatchObject(
    answers.map(({ result, receipt: { position, digest, path, timestamp } }) => ({
      position,
      digest,
      path,
      timestamp,
      results: [result],
    })),
  );
}

describe('subscribe', () => {
  test('goes from history to live with no gap, and yields what receipts bind', async () => {
    const client = await clientOf(net, { requestsPerCommand: 1 });
    const taking = take(client.subscribe({ from: 39 }), 22);
    const live = await Promise.all(numbered(20).map((request) => client.submit(request)));
    const taken = await taking;
    expect(taken.map(({ position }) => position)).toEqual(numbered(22).map((_, i) => 39 + i));
    for (const [i, { receipt }] of [...answers.slice(38), ...live].entries())
      verifyReceipt(receipt, net.cluster, taken[i]);
    expect([taken[0].refused, text(taken[0].results[0]), taken[2].refused]).toEqual([[], '{"ok":true}', [0]]);
  });

  test('without `from` it starts at the call, whatever one replica claims', async () => {
    const through = await frontsOf(net);
    through.fronts[0].toClient = (frame) => ({ ...frame, position: 1e9 });
    const client = await clientOf(through);
    await client.submit('old');
    const subscription = client.subscribe();
    await client.submit('new');
    expect(text((await take(subscription, 1))[0].requests[0])).toBe('new');
  });

  test('ends on abort, on return and on close, even while it waits', async () => {
    const client = await clientOf(net);
    const abort = new AbortController();
    const iterators = [abort, {}, {}].map(({ signal }) => client.subscribe({ from: 1e6, signal }));
    const waits = iterators.map((iterator) => iterator.next());
    await client.submit('meanwhile');
    for (const [i, end] of [
      () => abort.abort(),
      () => iterators[1].return(),
      () => client.close(),
    ].entries()) {
      await end();
      expect(await waits[i]).toEqual({ done: true, value: undefined });
    }
    expect(() => client.subscribe({ from: 0 })).toThrow('from: expected a whole number from 1');
  });

  test('a consumer that stops reading is sent a few pages and no more', async () => {
    const through = await frontsOf(net);
    let pages = 0;
    through.all({
      toClient(frame) {
        if (frame.kind === 'page') pages++;
        return frame;
      },
    });
    const client = await clientOf(through);
    const subscription = client.subscribe({ from: 1 });
    const { value } = await subscription.next();
    await until(() => pages === 5);
    for (const request of numbered(3)) await client.submit(request);
    expect(pages).toBe(5);
    expectHistory([value, ...(await take(subscription, 39))]);
  });

  const edit = (page, change) => ({
    ...page,
    commitments: [{ ...page.commitments[0], ...change }, ...page.commitments.slice(1)],
  });
  const faults = {
    'changes a request': (page) =>
      edit(page, { body: Buffer.from(page.commitments[0].body).fill(121, 1000, 1001) }),
    'changes a result': (page) => edit(page, { results: new Uint8Array() }),
    'changes a path': (page) =>
      edit(page, { path: page.commitments[0].path === 'forced' ? 'safe' : 'forced' }),
    'leaves a commitment out': (page) => ({ ...page, commitments: page.commitments.slice(1) }),
    'sends an empty page': (page) => ({ ...page, commitments: [] }),
    'repeats a page': (page) => [page, page],
    'floods past its credits': (page) => Array(20).fill(page),
    'signs a checkpoint of its own twice': (page, _, replica) => {
      const forged = { ...page.commitments[0], timestamp: 1 };
      const { digest } = decodeCommand(net.cluster.id, forged.body);
      const root = chainHash(page.previous, {
        ...forged,
        position: page.first,
        digest,
        resultsHash: hashResults(forged.results),
      });
      const checkpoint = { first: page.first, count: 1, root };
      const signature = Buffer.from(
        replicaKey(net, replica).sign(checkpointStatement(net.cluster.id, checkpoint)),
      ).toString('hex');
      return {
        ...page,
        commitments: [forged],
        proof: [],
        checkpoint,
        signatures: [0, 1].map(() => ({ replica, signature })),
      };
    },
    declines: ({ id }) => ({ kind: 'declined', id, detail: 'no' }),
    stalls: () => undefined,
    'hangs up': (_, front) => front.hangUp(),
  };

  /** The replica that the subscription picks first misbehaves from its second page on. */
  async function followWith(misbehave, options) {
    const through = await frontsOf(net);
    const sources = [];
    for (const [replica, front] of through.fronts.entries()) {
      front.toReplica = (frame) => {
        if (frame.kind === 'subscribe') sources.push(replica);
        return frame;
      };
      front.toClient = (frame) =>
        frame.first > 1 && replica === sources[0] ? misbehave(frame, front, replica) : frame;
    }
    expectHistory(await take((await clientOf(through, options)).subscribe({ from: 1 }), 40));
    expect(new Set(sources).size).toBeGreaterThan(1);
  }

  test.each(Object.keys(faults))('moves on with no gap or repeat when its replica %s', (name) =>
    followWith(faults[name], { stallMs: name === 'stalls' ? 100 : 1e6 }),
  );

  test('moves on when its replica drips valid pages', async () => {
    const through = await frontsOf(net);
    const sources = [];
    let credit;
    for (const [replica, front] of through.fronts.entries()) {
      front.toReplica = (frame) => {
        if (frame.kind === 'subscribe') sources.push(replica);
        if (frame.kind === 'subscribe' && sources.length === 1) return { ...frame, credits: 1 };
        if (frame.kind !== 'credit' || sources.length > 1) return frame;
        credit = frame;
      };
    }
    const client = await clientOf(through, { stallMs: 1e6 });
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const taking = take(client.subscribe({ from: 1 }), 40);
    while (!credit) await new Promise(setImmediate);
    // One check, with a page received since the last.
    vi.advanceTimersByTime(1e6);
    vi.useRealTimers();
    expectHistory(await taking);
    expect(new Set(sources).size).toBe(2);
  });

  test('moves on when its replica misses heartbeats', () =>
    followWith(
      (_, front) => {
        front.toClient = () => undefined;
      },
      { stallMs: 1e6 },
    ));
});

describe('query', () => {
  const orderedQueries = async (client) =>
    (await orderedBy(net, client.proposer, (await client.submit('last')).position)).filter((request) =>
      request.startsWith(text(ORDERED_QUERY_PREFIX)),
    );

  test('sees what the client has written, and orders nothing', async () => {
    const client = await clientOf(net);
    await client.submit(put('a', '1'));
    await until(() =>
      net.nodes.every(({ service }) => service.core.proposer(client.proposer).committedSequence === 1),
    );
    const answer = await client.query(get('a'));
    expect([text(answer.result), answer.refused]).toEqual(['{"value":"1"}', false]);
    expect((await client.query(put('a', '2'))).refused).toBe(true);
    expect(await orderedQueries(client)).toEqual([]);
  });

  test("one replica's signed lie, and others' answers changed on the way, are not believed", async () => {
    const through = await frontsOf(net);
    const result = { refused: false, value: Buffer.from('{"value":"lie"}') };
    through.fronts[0].toReplica = (frame, answer) => {
      if (frame.kind !== 'query') return frame;
      const signature = replicaKey(net, 0).sign(answerStatement(net.cluster.id, frame, result));
      for (const _ of [1, 2]) answer({ kind: 'answer', id: frame.id, result, signature });
    };
    for (const front of through.fronts.slice(1)) front.toClient = (frame) => ({ ...frame, result });
    const client = await clientOf(through);
    expect(text((await client.query(get('missing'))).result)).toBe('{"value":null}');
    expect(await orderedQueries(client)).toHaveLength(1);
  });

  test('old answers cannot be played again', async () => {
    const through = await frontsOf(net);
    for (const front of through.fronts) {
      let first;
      front.toClient = (frame) => {
        if (frame.kind !== 'answer') return frame;
        first ??= decodeReplicaFrame(encodeReplicaFrame(frame));
        return { ...first, id: frame.id };
      };
    }
    const [reader, writer] = [await clientOf(through), await clientOf(net)];
    await reader.query(get('b'));
    await writer.submit(put('b', 'fresh'));
    await until(() =>
      net.nodes.every(({ service }) => service.core.proposer(writer.proposer).committedSequence === 1),
    );
    expect(text((await reader.query(get('b'))).result)).toBe('{"value":"fresh"}');
  });

  test('is ordered when writes keep the answers apart', async () => {
    const through = await frontsOf(net);
    const asked = [];
    // Each replica is made to answer from another state, as when writes land between their answers.
    for (const [replica, front] of through.fronts.entries()) {
      front.toReplica = (frame, answer) => {
        if (frame.kind !== 'query') return frame;
        asked.push(replica);
        const result = { refused: false, value: Buffer.from(`state ${replica}`) };
        answer({
          kind: 'answer',
          id: frame.id,
          result,
          signature: replicaKey(net, replica).sign(answerStatement(net.cluster.id, frame, result)),
        });
      };
    }
    const client = await clientOf(through);
    await client.submit(put('c', 'true'));
    expect(text((await client.query(get('c'))).result)).toBe('{"value":"true"}');
    expect(asked.length).toBeGreaterThanOrEqual(3);
    expect(await orderedQueries(client)).toHaveLength(1);
  });

  test('can be aborted, and has a size limit', async () => {
    const client = await clientOf(net);
    const abort = new AbortController();
    const aborted = failureOf(client.query(get('a'), abort));
    abort.abort();
    expect(await aborted).toMatchObject({ code: 'aborted', mayCommit: false });
    expect(await failureOf(client.query('x'.repeat(net.cluster.limits.requestBytes)))).toMatchObject({
      code: 'too-large',
    });
  });
});

test('results several times larger than what a replica buffers all arrive', async () => {
  const client = await clientOf(net, { requestsPerCommand: 60, timeoutMs: 100_000 });
  await client.submit(get('missing'));
  const answers = await Promise.all(numbered(720).map(() => client.submit(get('r0').padEnd(15_100))));
  expect(new Set(answers.map(({ result }) => result.length))).toEqual(new Set([60_012]));
});
