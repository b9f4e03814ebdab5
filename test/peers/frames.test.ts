import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Inbox, TURN_MESSAGES } from '../../server/peers/inbox.js';
import { packFrames } from '../../server/peers/wire.js';

/** Pushes frames into an inbox, and returns the messages that each turn got. */
function turnsOf(frames, costMs = 0) {
  let nowMs = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
  onTestFinished(() => clock.mockRestore());
  const tasks = [];
  const turns = [];
  let malformed = 0;
  const inbox = new Inbox(
    1,
    { enqueue: (task) => tasks.push(task) },
    { drained() {}, malformed: () => malformed++ },
  );
  for (const frame of frames) inbox.push(frame);
  for (const task of tasks) {
    const turn = [];
    turns.push(turn);
    task({
      receive(_, message) {
        nowMs += costMs;
        turn.push([...message]);
      },
    });
  }
  return { turns, malformed };
}

test('packed messages come out as they went in', () => {
  const property = fc.property(fc.array(fc.array(fc.uint8Array())), (batches) => {
    const { turns, malformed } = turnsOf(batches.flatMap(packFrames));
    expect(turns.flat()).toEqual(batches.flat().map((message) => [...message]));
    expect(malformed).toBe(0);
  });
  fc.assert(property, { seed: 1 });
});

test('any bytes give messages or one complaint, and spoil no later frame', () => {
  const property = fc.property(fc.uint8Array({ minLength: 1, max: 2 }), (frame) => {
    const { turns, malformed } = turnsOf([frame, ...packFrames([Uint8Array.of(7)])]);
    expect(malformed).toBeLessThanOrEqual(1);
    expect(turns.flat().at(-1)).toEqual([7]);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a flood gets a slice of each turn, by count and by time', () => {
  const flood = packFrames(Array(1000).fill(Uint8Array.of(1)));
  expect(flood).toHaveLength(1);
  expect(turnsOf(flood).turns[0]).toHaveLength(TURN_MESSAGES);
  expect(turnsOf(packFrames(Array(100).fill(Uint8Array.of(1))), 1).turns.map((turn) => turn.length)).toEqual(
    Array(50).fill(2),
  );
});

test('a peer that asks for page after page gets a burst, and then a fifth of the time', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const tasks = [];
  const inbox = new Inbox(1, { enqueue: (task) => tasks.push(task) }, { drained() {}, malformed() {} });
  inbox.push(packFrames(Array(10_000).fill(Uint8Array.of(1)))[0]);
  const pagesIn = (ms) => {
    let pages = 0;
    for (const endMs = performance.now() + ms; performance.now() < endMs; ) {
      const before = pages;
      tasks.shift()?.({ receive: () => void pages++ });
      vi.advanceTimersByTime(pages > before ? 10 : 1);
      if (pages > before) inbox.charge(10);
    }
    return pages;
  };
  // Each slice ends by count, and its answer takes 10 ms to send.
  expect(pagesIn(100) / TURN_MESSAGES).toBe(10);
  pagesIn(200);
  expect(pagesIn(1000) / TURN_MESSAGES).toBe(20);
  inbox.clear();
  expect(pagesIn(1000)).toBe(0);
});
