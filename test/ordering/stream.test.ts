import { expect, test } from 'vitest';
import { parseStream, replay } from '../../server/ordering/stream.js';

const logs = (id) => [0, 1, 2].map((replica) => ({ replica, entries: [[id, 12]] }));
const good = { replicas: 4, commands: { a: { proposer: 'p', sequence: 1 } }, batches: [logs('a')] };

test.each([
  [{ replicas: 3 }, 'replicas: expected a whole number from 4 to 100'],
  [{ commands: [] }, 'commands: expected an object'],
  [
    { commands: { a: { proposer: 'p', sequence: 0 } } },
    'commands.a.sequence: expected a whole number from 1',
  ],
  [{ batches: undefined }, 'batches: expected array'],
  [{ batches: [[], logs('toString')] }, 'batches[1][0].entries[0]: "toString" is not listed in "commands"'],
  [{ batches: [[{ replica: 4, entries: [] }]] }, 'batches[0][0].replica: expected a replica from 0 to 3'],
  [
    { batches: [[{ replica: 0, entries: [['a', 1.5]] }]] },
    'batches[0][0].entries[0][1]: expected a whole number as timestamp',
  ],
  [
    { batches: [[{ replica: 0, entries: ['a'] }]] },
    'batches[0][0].entries[0]: expected [command id, timestamp]',
  ],
])('a bad file gets the place and the cause: %j', (change, message) => {
  expect(() => parseStream(JSON.stringify({ ...good, ...change }), 's.json')).toThrow(`s.json: ${message}`);
});

test('any string is an id, in a file saved as UTF-16 too', () => {
  const text = JSON.stringify(good).replaceAll('"a"', '"__proto__"');
  const stream = parseStream(Buffer.from(`\uFEFF${text}`, 'utf16le'), 's.json');
  expect(replay(stream, 'anchor').order).toEqual([{ command: '__proto__', path: 'normal' }]);
});

test('a replay counts what it could not place', () => {
  const commands = { a: { proposer: 'p', sequence: 2 }, b: { proposer: 'q', sequence: 1 } };
  const stream = parseStream({ replicas: 4, commands, batches: [logs('a'), logs('b').slice(1)] }, 's.json');
  expect(replay(stream, 'anchor')).toEqual({ order: [], open: 1, parked: 1 });
});
