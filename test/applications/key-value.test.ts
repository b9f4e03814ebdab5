import { expect, test } from 'vitest';
import { keyValueStore } from '../../server/execution/key-value.js';
import { host } from './harness.js';

const OK = '{"ok":true}';
const mismatch = (value) => ({ refused: JSON.stringify({ error: 'mismatch', value }) });
const put = (key, value) => ({ op: 'put', key, value });
const cas = (expected, value) => ({ op: 'cas', key: 'k', expect: expected, value });
const get = { op: 'get', key: 'k' };

test('puts, gets and deletes, and tells an empty value from none', () => {
  const results = host(keyValueStore).run([get, put('k', ''), get, { op: 'delete', key: 'k' }, get]);
  expect(results).toEqual(['{"value":null}', OK, '{"value":""}', OK, '{"value":null}']);
});

test('compare-and-swap creates, replaces and deletes, and tells the loser what it found', () => {
  const requests = [
    cas('a', 'b'),
    cas(null, 'a'),
    cas(null, 'x'),
    cas('a', 'b'),
    cas('a', 'y'),
    cas('b', null),
    get,
  ];
  const expected = [mismatch(null), OK, mismatch('a'), OK, mismatch('b'), OK, '{"value":null}'];
  expect(host(keyValueStore).run(requests)).toEqual(expected);
});

test.each(['\uFEFFmarked', 'é\0😀', '"; DROP TABLE application_state', '\u0001'.repeat(128 * 1024)])(
  'value %# comes back as it was put',
  (value) => {
    const app = host(keyValueStore);
    expect(app.run([put('k', value)])).toEqual([OK]);
    expect(JSON.parse(app.query(get))).toEqual({ value });
  },
);

test.each([
  ['count', 'v', 7],
  ['size', '\u0001'.repeat(128 * 1024), 1000],
])('lists a prefix in pages that end by %s', (_, value, limit) => {
  const app = host(keyValueStore);
  const keys = Array.from({ length: 20 }, (_, i) => `user/${10 + i}`);
  app.run(['user', 'user0', ...keys].map((key) => put(key, value)));
  const pages = [];
  for (let from = ''; from !== null; from = pages.at(-1).next) {
    pages.push(JSON.parse(app.query({ op: 'list', prefix: 'user/', from, limit })));
  }
  expect(pages.length).toBeGreaterThan(2);
  expect(pages.flatMap(({ entries }) => entries.map(({ key }) => key))).toEqual(keys);
});

test.each([
  ['hello', 'whose op is'],
  ['null', 'whose op is'],
  [Uint8Array.of(0xff), 'whose op is'],
  [{ op: 'constructor' }, 'whose op is'],
  [{ op: 'put', key: 'k', value: 1 }, 'put takes'],
  [{ op: 'cas', key: 'k', value: 'v' }, 'cas takes'],
  [{ ...put('k', 'v'), expect: 'old' }, 'put takes'],
  [put('\ud800', 'v'), 'put takes'],
  [{ op: 'list', limit: 0 }, 'list may take'],
  [put('k', 'v'.repeat(128 * 1024 + 1)), 'too-large'],
])('refuses bad request %#, and says why', (request, cause) => {
  const app = host(keyValueStore);
  expect(app.run([request])).toEqual([{ refused: expect.stringContaining(cause) }]);
  expect([app.keys(), app.exceptions]).toEqual([[], []]);
});

test('refuses a write as a query', () => {
  expect(host(keyValueStore).query(put('k', 'v')).refused).toContain('read-only');
});
