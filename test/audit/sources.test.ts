import { expect, onTestFinished, test, vi } from 'vitest';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { HttpSource } from '../../server/audit/http-source.js';
import { Sources } from '../../server/audit/sources.js';
import { makeMembers } from '../crypto/members.js';
import { History } from './history.js';

test('a source that drips pages loses its turn', async () => {
  let nowMs = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
  onTestFinished(() => clock.mockRestore());
  const sources = new Sources(new Epochs(makeMembers().cluster), () => ({}));
  const read = async (_, replica) => {
    nowMs += replica === 0 ? 1500 : 1;
    return replica;
  };
  const asked = [];
  while (asked.length < 4) asked.push(await sources.any('a page', read));
  expect(asked).toEqual([0, 0, 1, 1]);
});

test.each([
  ['conflicts', 2000, 'expected a list of at most 1600'],
  ['conflicts', 100_000, 'has over 32768 items'],
  ['conflicts', 2_000_000, 'is over 4194304 bytes'],
  ['decisions', 257, 'expected a list of at most 256'],
  ['logs', 257, 'expected a list of at most 256'],
  ['commitments', 1001, 'expected a list of at most 1000'],
  ['commitments', 600_000, 'has over 1048576 items'],
  ['receipt', 100_000, 'is over 262144 bytes'],
])('%s with %i empty items: %s', async (route, count, message) => {
  const intercept = (_, response) => response.end(`{"${route}":[${Array(count).fill('{}')}]}`);
  const [url] = await new History(makeMembers()).serve([{ intercept }]);
  await expect(new HttpSource(url, '', 60_000)[route](1, 1)).rejects.toThrow(message);
});
