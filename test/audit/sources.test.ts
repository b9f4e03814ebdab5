import { expect, onTestFinished, test, vi } from 'vitest';
import { Sources } from '../../server/audit/sources.js';

test('a source that drips pages loses its turn', async () => {
  let nowMs = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
  onTestFinished(() => clock.mockRestore());
  const sources = new Sources([{}, {}, {}, {}], 0);
  const read = async (_, replica) => {
    nowMs += replica === 0 ? 1500 : 1;
    return replica;
  };
  const asked = [];
  while (asked.length < 4) asked.push(await sources.any('a page', read));
  expect(asked).toEqual([0, 0, 1, 1]);
});
