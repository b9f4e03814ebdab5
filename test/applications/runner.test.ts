import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ORDERED_QUERY_PREFIX } from '../../sdk/protocol/results.js';
import {
  BASE_ROOM_BYTES,
  MAX_COMMAND_RESULTS_BYTES,
  MAX_RESULT_BYTES,
} from '../../server/execution/runner.js';
import { MAX_KEY_BYTES, MAX_VALUE_BYTES } from '../../server/execution/state.js';
import { host, text } from './harness.js';

/** Writes its request as a key, and then does what the test has under that name. */
const scripted = (steps, query?) => ({
  name: 'scripted',
  execute(request, context) {
    context.state.put(request, '');
    return steps[text(request)]?.(context);
  },
  query,
});

const FAILED = { refused: 'the application failed' };

describe('a request', () => {
  test('gets its proposer, position, index and time', () => {
    const app = host({ name: 'echo', execute: (_, { state, refuse, ...rest }) => JSON.stringify(rest) });
    app.run(['x']);
    const [, second] = app.run(['x', 'y'], 'b'.repeat(64));
    expect(JSON.parse(second)).toEqual({ proposer: 'b'.repeat(64), position: 2, index: 1, timestamp: 2000 });
  });

  test('that is refused is undone alone, deletes and overwrites included', () => {
    const app = host(
      scripted({
        a: ({ state }) => state.put('kept', 'old'),
        no: ({ state, refuse }) => {
          state.delete('a');
          state.put('kept', 'new');
          refuse('not today');
        },
        b: ({ state }) => state.get('kept'),
      }),
    );
    expect(app.run(['a', 'no', 'b'])).toEqual(['', { refused: 'not today' }, 'old']);
    expect(app.keys()).toEqual(['a', 'b', 'kept']);
  });

  const recurse = (state) => state.get('x') ?? recurse(state) + 1;
  test.each([
    ['throws an error', () => JSON.parse('{')],
    ['throws nothing at all', () => (function* () {})().throw(undefined)],
    ['returns a number', () => 5],
    ['returns null', () => null],
    ['uses a number as a key', ({ state }) => state.get(5)],
    ['overflows the stack inside a read', ({ state }) => recurse(state)],
    [
      'returns a promise that writes later',
      ({ state }) => Promise.resolve().then(() => state.put('late', '')),
    ],
  ])('whose application %s is undone, with a fixed result', async (_, bad) => {
    const app = host(scripted({ bad }));
    expect(app.run(['a', 'bad', 'b'])).toEqual(['', FAILED, '']);
    await new Promise(setImmediate);
    expect(app.keys()).toEqual(['a', 'b']);
    expect(app.exceptions.map(({ position }) => position)).toEqual([1]);
  });

  test("cannot change the command's bytes, or an earlier result through a shared buffer", () => {
    const shared = new Uint8Array(1);
    const app = host({
      name: 'careless',
      execute(request) {
        shared.set(request);
        request.fill(0);
        return shared;
      },
    });
    const requests = [Buffer.from('a'), Buffer.from('b')];
    expect(app.run(requests)).toEqual(['a', 'b']);
    expect(requests.map(text)).toEqual(['a', 'b']);
  });
});

describe('limits', () => {
  const padding = ' '.repeat(MAX_RESULT_BYTES / 4);
  const NO_ROOM = { refused: expect.stringMatching(/^no room: .* pad the request/) };
  const sized = {
    name: 'sized',
    execute(request, { state }) {
      const { key = 1, value = 0, result = 0, name = 'k' } = JSON.parse(text(request));
      state.put(name.repeat(key), 'v'.repeat(value));
      return 'r'.repeat(result);
    },
  };

  test.each([
    ['key', MAX_KEY_BYTES],
    ['value', MAX_VALUE_BYTES],
    ['result', MAX_RESULT_BYTES],
  ])('a %s may reach its limit, and one byte more is refused', (what, limit) => {
    const app = host(sized);
    expect(app.run([{ [what]: limit + 1 }])).toEqual([
      { refused: `a ${what} has ${limit + 1} bytes, and the limit is ${limit}` },
    ]);
    expect(app.keys()).toEqual([]);
    expect(app.run([{ [what]: limit, padding }])).toEqual([expect.any(String)]);
    expect(app.keys()).toHaveLength(1);
  });

  test("a result that does not fit in the command's is undone, and later requests are not run", () => {
    const app = host(sized);
    const large = { result: MAX_RESULT_BYTES - 1, padding };
    const fitting = Array(MAX_COMMAND_RESULTS_BYTES / MAX_RESULT_BYTES).fill(large);
    const results = app.run([...fitting, { result: 5, name: 'over' }, { name: 'small' }, 'would throw']);
    expect(results.slice(-3)).toEqual([NO_ROOM, { refused: 'no room' }, { refused: 'no room' }]);
    expect([app.keys(), app.exceptions]).toEqual([['k'], []]);
    expect(app.run([large])[0]).toHaveLength(large.result);
  });

  test("a command's room grows with its requests", () => {
    const app = host(sized);
    const ask = (result) => app.run([JSON.stringify({ result }).padEnd(100)])[0];
    expect(ask(BASE_ROOM_BYTES + 400)).toHaveLength(BASE_ROOM_BYTES + 400);
    expect(ask(BASE_ROOM_BYTES + 401)).toEqual(NO_ROOM);
  });
});

describe('storage', () => {
  test('a full disk stops the replica even if the application catches the error', () => {
    const app = host(
      scripted({
        fill: ({ state }) => {
          for (const value of ['v'.repeat(MAX_VALUE_BYTES), 'small']) {
            try {
              state.put('big', value);
            } catch {}
          }
          return 'all is well';
        },
      }),
    );
    app.store.database.pragma('max_page_count = 50');
    expect(() => app.run(['fill'])).toThrow(expect.objectContaining({ code: 'SQLITE_FULL' }));
    expect(app.keys()).not.toContain('big');
    expect(app.exceptions).toEqual([]);
  });

  test('an error that a query met stops the replica at the next command', () => {
    const app = host(scripted({}, (request, { state }) => state.get(request)));
    app.store.database.exec('ALTER TABLE application_state RENAME TO gone');
    expect(() => app.query('a')).toThrow('no such table');
    app.store.database.exec('ALTER TABLE gone RENAME TO application_state');
    expect(() => app.run(['a'])).toThrow('no such table');
  });

  test("writes belong to the replica's transaction", () => {
    const dir = mkdtempSync(join(tmpdir(), 'phalanx-state-'));
    onTestFinished(() => rmSync(dir, { recursive: true }));
    const app = host(scripted({}), join(dir, 'db'));
    app.run(['synced']);
    app.store.sync();
    app.store.begin();
    app.run(['lost']);
    app.store.close();
    expect(host(scripted({}), join(dir, 'db')).keys()).toEqual(['synced']);
  });
});

describe('a query', () => {
  const ordered = (request) => Buffer.concat([ORDERED_QUERY_PREFIX, Buffer.from(request)]);
  const lookUp = (request, { state, refuse }) => (state.get(request) ? 'yes' : refuse('no'));

  test('answers the same whether or not it is ordered, and an ordered one sees the requests before it', () => {
    const app = host(scripted({}, lookUp));
    expect(app.run([ordered('a'), 'a', ordered('a')])).toEqual([{ refused: 'no' }, '', 'yes']);
    expect([app.query('a'), app.query('b')]).toEqual(['yes', { refused: 'no' }]);
    expect(app.keys()).toEqual(['a']);
  });

  test('cannot write', () => {
    const app = host(scripted({}, (request, { state }) => state.put(request, '')));
    expect([app.query('a'), ...app.run([ordered('a')])]).toEqual([FAILED, FAILED]);
    expect(app.keys()).toEqual([]);
  });

  test('is refused by an application that has none, and never executed', () => {
    const app = host(scripted({}));
    const refusal = { refused: 'the application answers no queries' };
    expect([app.query('a'), ...app.run([ordered('a')])]).toEqual([refusal, refusal]);
    expect(app.keys()).toEqual([]);
  });
});

describe('a scan', () => {
  test('gives what sorting and filtering the keys would', () => {
    let step;
    const app = host({ name: 'scans', execute: (_, context) => step(context) });
    const key = fc.array(fc.constantFrom(0, 1, 0x7f, 0x80, 0xff), { maxLength: 3 }).map(Buffer.from);
    const range = fc.record({ prefix: key, from: key, to: key, reverse: fc.boolean() }, { requiredKeys: [] });
    const hex = (bytes) => Buffer.from(bytes).toString('hex');
    const property = fc.property(fc.array(key, { maxLength: 40, size: 'max' }), range, (keys, bounds) => {
      step = ({ state, refuse }) => {
        for (const each of keys) state.put(each, hex(each));
        refuse(
          JSON.stringify(Array.from(state.scan(bounds), (entry) => [hex(entry.key), text(entry.value)])),
        );
      };
      const { prefix = '', from = '', to, reverse } = bounds;
      const expected = [...new Set(keys.map(hex))]
        .filter((each) => each.startsWith(hex(prefix)) && each >= hex(from) && (!to || each < hex(to)))
        .sort()
        .map((each) => [each, each]);
      expect(JSON.parse(app.run(['go'])[0].refused)).toEqual(reverse ? expected.reverse() : expected);
    });
    fc.assert(property, { seed: 1, numRuns: 1000 });
  });

  test('reaches the greatest key, and sees writes made while it runs', () => {
    const greatest = new Uint8Array(MAX_KEY_BYTES).fill(0xff);
    const app = host({
      name: 'scans',
      execute(_, { state }) {
        for (const key of ['a', 'b', 'd', greatest]) state.put(key, key === greatest ? 'z' : key);
        let seen = '';
        for (const { value } of state.scan()) {
          seen += text(value);
          state.delete('b');
          state.put('c', 'c');
        }
        return seen;
      },
    });
    expect(app.run(['go'])).toEqual(['acdz']);
  });
});
