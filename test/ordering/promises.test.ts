import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PATHS } from '../../sdk/protocol/commitment.js';
import { OrderingRule } from '../../server/ordering/rule.js';
import { checkPromises } from '../../server/simulation/promises.js';
import { runWithHonestQuorum, shapes } from './streams.js';

const FAIR = ['anchor-high', 'anchor'];

test.each(FAIR)('%s keeps its four promises against arbitrary faulty logs, rivals and cuts', (strategy) => {
  const paths = new Set();
  const property = fc.property(shapes, (shape) => {
    const { honestLogs, order } = runWithHonestQuorum(shape, strategy);
    for (const { path } of order) paths.add(path);
    expect(checkPromises(honestLogs, order)).toEqual([]);
  });
  fc.assert(property, { seed: 4, numRuns: 2000 });
  expect(paths).toEqual(new Set(PATHS));
});

test('the same search catches anchor-set breaking separation, and no other promise', () => {
  const broken = fc.sample(shapes, { seed: 4, numRuns: 2000 }).flatMap((shape) => {
    const { honestLogs, order } = runWithHonestQuorum(shape, 'anchor-set');
    return checkPromises(honestLogs, order).map(({ promise }) => promise);
  });
  expect(new Set(broken)).toEqual(new Set(['separation']));
});

const entriesOf = (text) =>
  text.split(' ').map((item) => {
    const [digest, timestamp] = item.split('@');
    const [, proposer, sequence] = /^(\D+)(\d*)$/.exec(digest);
    return { digest, proposer, sequence: Number(sequence || 1), timestamp: Number(timestamp) };
  });
const orderOf = (text) =>
  text
    .split(' ')
    .map((item) => ({ ...entriesOf(item.split(':')[0])[0], path: item.split(':')[1] ?? 'forced' }));
const apply = (strategy, logs) =>
  new OrderingRule({ replicas: 4, strategy }).apply(logs.map((entries, author) => ({ author, entries })));

test('three commands are enough for anchor-set to break separation, which the others keep', () => {
  const logs = ['c@245 b@0', 'a@23 b@89 c@95', 'b@36 a@60 c@115', 'a@32 c@67 b@77'].map(entriesOf);
  const run = (strategy) => {
    const rule = new OrderingRule({ replicas: 4, strategy });
    const batches = [[0, 2, 3], [1]].map((authors) =>
      authors.map((author) => ({ author, entries: logs[author] })),
    );
    return checkPromises(
      logs.slice(1),
      batches.flatMap((batch) => rule.apply(batch).released),
    );
  };
  expect(run('anchor-set')).toEqual([{ promise: 'separation', digest: 'c', victim: 'a' }]);
  expect(FAIR.flatMap(run)).toEqual([]);
});

test("separation must count the stamps of a proposer's earlier commands, since a pick can be parked", () => {
  // Both honest stamps of p2 are below both of b, but p1 reached replica 2 late, and p2 never did.
  const honest = [
    'c@1 p1@2 p2@3 b@4 d@5 e@6 g@7',
    'd@1 p1@2 p2@3 b@4 e@5 g@6 c@7',
    'e@11 g@12 c@13 d@14 p1@15',
  ];
  const logs = [...honest, 'p2@0 b@0 g@99 c@99 d@99 e@99 p1@99'].map(entriesOf);
  const { picked, released } = apply('anchor', logs);
  const among = (picks) => picks.map(({ digest }) => digest).filter((digest) => /^[pb]/.test(digest));
  expect(among(picked)).toEqual(['p2', 'b', 'p1']);
  expect(among(released)).toEqual(['b', 'p1', 'p2']);
  expect(checkPromises(logs.slice(0, 3), released)).toEqual([]);
});

test.each([
  ['a fair order', 'a:normal b:safe p1 p2', []],
  ['a forced jump within the overlap', 'b a p1 p2', []],
  ['a safe jump', 'b:safe a p1 p2', [{ promise: 'no-jumping', digest: 'b', victim: 'a' }]],
  ['a jump across a gap', 'a p1 b p2', [{ promise: 'separation', digest: 'p1', victim: 'b' }]],
  ['a command left out', 'a b p1', [{ promise: 'progress', digest: 'p2' }]],
  ['a slot filled twice', 'a b p1 p2 p2', [{ promise: 'proposer-order', digest: 'p2' }]],
  [
    'a proposer out of sequence',
    'a b p2 p1',
    ['p2', 'p1'].map((digest) => ({ promise: 'proposer-order', digest })),
  ],
])('the checker judges %s', (_, order, violations) => {
  const logs = ['a@1 b@2 p1@10 p2@11', 'a@3 b@4 p1@12 p2@13', 'a@1 b@5 p1@10 p2@14'].map(entriesOf);
  expect(checkPromises(logs, orderOf(order))).toEqual(violations);
});
