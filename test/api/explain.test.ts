import { expect, test, vi } from 'vitest';
import { STRATEGIES } from '../../sdk/protocol/cluster.js';
import { decodeOrderBatch, raiseHeads } from '../../server/consensus/order-batch.js';
import { Explainer } from '../../server/explain/explainer.js';
import { reasonFor } from '../../server/explain/reason.js';
import { blockersInWords } from '../../server/explain/wording.js';
import { decodeLog } from '../../server/mempool/log.js';
import { OrderingRule } from '../../server/ordering/rule.js';
import { Replica } from '../../server/replica/replica.js';
import { commitEachVerdict } from '../storage/sealed-history.js';
import { until } from '../support/basics.js';
import { call, clusterWith, commitMany, newKey, postCommand, range, sign } from './helpers.js';

/** Each replica rotates its logs by another amount and replica 0 reverses them, so that every step is needed. */
const scrambling = (options, now) => {
  const compose = (entries) => {
    const cut = Math.floor((entries.length * options.self) / 4);
    return options.self === 0 ? entries.toReversed() : [...entries.slice(cut), ...entries.slice(0, cut)];
  };
  return new Replica({ ...options, compose }, now);
};

/** The naive twin: one rule over the whole history, from the first decision on. */
function explainFromStart({ store, cluster }) {
  const picks = new Map();
  const onPick = (explanation) => picks.set(explanation.pick.digest, { ...explanation, order: picks.size });
  const rule = new OrderingRule({ replicas: 4, strategy: cluster.strategy, onPick });
  let heads = [0, 0, 0, 0];
  for (const { payload } of store.consensus.decisions(1, 1e6, 1e9)) {
    const raised = raiseHeads(heads, decodeOrderBatch(payload, 4));
    const logs = heads.flatMap((head, author) =>
      store.logs.page(author, head + 1, raised[author] - head, 1e9),
    );
    rule.apply(logs.map(({ bytes }) => decodeLog(bytes, 4)));
    heads = raised;
  }
  return picks;
}

test.each(STRATEGIES)(
  'with %s, the rebuilt state is the one that the whole history leads to',
  async (strategy) => {
    const net = await clusterWith({}, { strategy, createCore: scrambling });
    const services = net.nodes.map(({ service }) => service);
    const keys = range(1, 4).map(newKey);
    for (let wave = 0; wave < 12; wave++) {
      const commands = keys.flatMap((key) => [1, 2, 3].map((i) => sign(net, key, wave * 3 + i, 'x')));
      await Promise.all(
        services.flatMap((service) =>
          commands.map((command) => service.submit(command, { sentToAll: true })),
        ),
      );
    }
    const [service] = services;
    await until(() => service.receiptPosition === 144 && service.core.status().pending === 0);

    const expected = explainFromStart(service);
    const all = service.store.commitments.page(1, 144, 1e9);
    const explainer = new Explainer(service.store, service.epochs);
    for (const commitment of all) {
      const { pick, logged } = explainer.explain(commitment);
      const { step, low, high, fronts, forced, order } = expected.get(commitment.digest);
      const earlier = all.filter(
        ({ proposer, sequence }) => proposer === commitment.proposer && sequence < commitment.sequence,
      );
      const parked = earlier.some(({ digest }) => expected.get(digest).order > order);
      expect(pick).toMatchObject({ step, low, high, forced, parked });
      expect(pick.fronts.map((front) => front?.digest ?? null)).toEqual(fronts);
      const stamps = logged.flatMap((entry) => (entry?.counted ? entry.timestamp : [])).sort((a, b) => a - b);
      expect([stamps[1], stamps.at(-2)]).toEqual([low, high]);
    }
    expect(all.some(({ path }) => path !== 'normal')).toBe(true);
  },
);

test('under anchor-high, a cycle is broken at the least high, and the words show the highs', async () => {
  const rotating = (options, now) => {
    const compose = (entries) =>
      entries.map(({ timestamp }, i) => ({ ...entries[(i + options.self) % entries.length], timestamp }));
    return new Replica({ ...options, compose }, now);
  };
  const net = await clusterWith({}, { strategy: 'anchor-high', createCore: rotating });
  const { service } = net.nodes[0];
  // The cycle forms only if all four logs are agreed in one order-batch.
  let forced;
  for (let wave = 1; !forced && wave <= 50; wave++) {
    const commands = range(1, 4).map(() => sign(net, newKey(), 1, 'x'));
    for (const node of net.nodes)
      for (const command of commands) void node.service.submit(command, { sentToAll: true });
    await until(() => net.nodes.every((node) => node.service.receiptPosition === wave * 4));
    forced = service.store.commitments.page(1, 200, 1e9).find(({ path }) => path === 'forced');
  }
  const explanation = await net.get(0, `/v1/commitments/${forced.position}/explanation`);
  const { pick, reason, digest } = explanation;
  expect(pick).toMatchObject({ step: 'anchor', forced: { anchor: { digest } } });
  expect(Math.min(...pick.forced.blockers.map(({ high }) => high))).toBeGreaterThanOrEqual(pick.high);
  expect(reason).toContain('no ready command had a lower high');
  const words = blockersInWords(explanation);
  expect(words).toMatch(/^Blocked by position \d+ \(high \+[\d.]+ ms\).* Its own high is \+[\d.]+ ms\.$/);
  expect(blockersInWords({ ...explanation, strategy: 'anchor' })).not.toContain('high');
  expect((await net.cli(['explain', forced.position])).stdout.replaceAll('\n', ' ')).toContain(words);
});

test('says whether a command was sealed, and what became of it', async () => {
  const net = await clusterWith();
  await commitEachVerdict(net);
  const all = await Promise.all(range(1, 6).map((at) => net.get(0, `/v1/commitments/${at}/explanation`)));
  expect(all.map(({ sealed, reason }) => [sealed?.verdict, /It was sealed.*/.exec(reason)?.[0]])).toEqual([
    [undefined, undefined],
    ['open', expect.stringContaining('opened it only once')],
    ...Array(3).fill(['void', expect.stringContaining('is void')]),
    ['stale', expect.stringContaining('another epoch')],
  ]);
  expect((await net.cli(['explain', 3])).stdout).toMatch(/^Sealed +yes, and void$/m);
  const reasons = all.slice(0, 2).map((each) => reasonFor(each, { ...net.cluster, sealing: 'required' }));
  expect(reasons.map((reason) => reason.includes('each of its requests was refused'))).toEqual([true, false]);
});

test('shows a log that was agreed only after the pick, in the route and in the lanes', async () => {
  const net = await clusterWith({}, { only: [3] });
  const command = sign(net, newKey(), 1, 'x');
  await net.nodes[3].service.submit(command, { sentToAll: true });
  await net.stop(3);
  for (const { service } of await Promise.all([0, 1, 2].map((replica) => net.start(replica)))) {
    void service.submit(command, { sentToAll: true });
  }
  await until(() => net.nodes[0].service.receiptPosition === 1);
  const path = '/v1/commitments/1/explanation';
  expect((await net.get(0, path)).logged[3]).toBeNull();
  await net.start(3);
  const logged = await until(async () => (await call(net.urls[0] + path)).json.logged[3]);
  expect(logged).toMatchObject({ log: 1, index: 0, counted: false });
  expect((await net.get(0, '/explorer/view?count=5')).lanes[3]).toEqual({
    replica: 3,
    epochs: [0],
    positions: [1],
    complete: true,
  });
});

test('a replay that runs out of time still says where the command was logged', async () => {
  const net = await clusterWith({}, { only: [0, 1, 2] });
  await commitMany(net, 2);
  const { store, epochs } = net.nodes[0].service;
  let nowMs = 0;
  const slowClock = vi.spyOn(performance, 'now').mockImplementation(() => (nowMs += 1000));
  const [first, second] = [1, 2].map((position) =>
    new Explainer(store, epochs).explain(store.commitments.at(position)),
  );
  slowClock.mockRestore();
  expect(first.pick).toMatchObject({ step: 'agreed-front' });
  expect(second).toMatchObject({ pick: null, reason: expect.stringContaining('Too many commands') });
  expect(second.logged[0]).toMatchObject({ log: 1, index: 1, counted: true });
});

test('phalanx explain needs no particular replica, and says when it has too few or none', async () => {
  const net = await clusterWith({}, { only: [1, 2, 3] });
  for (const url of net.urls.slice(1)) await postCommand(url, sign(net, newKey(), 1, 'x'));
  const [text, json, missing] = await Promise.all(
    [['1'], ['1', '--json'], ['99']].map((args) => net.cli(['explain', ...args])),
  );
  expect(text).toMatchObject({ status: 0, stderr: '' });
  expect(text.stdout).toMatch(/^0 +not logged before the pick/m);
  expect(text.stdout).toMatch(/^1 +log 1, entry 1 of 1 +-\d+\.\d\d ms +this command$/m);
  expect(text.stdout).toMatch(/^2 .*relayed from replica/m);
  expect(text.stdout).toContain('front of the queues of replicas 1, 2 and 3');
  expect(JSON.parse(json.stdout)).toMatchObject({
    position: 1,
    path: 'normal',
    pick: { step: 'agreed-front' },
  });
  expect(missing).toMatchObject({ status: 1, stderr: expect.stringContaining("past this replica's last") });

  await Promise.all([net.stop(2), net.stop(3)]);
  expect(await net.cli(['explain', '1'])).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('only replica 1'),
  });
});
