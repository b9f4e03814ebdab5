import { expect, test } from 'vitest';
import { Behaviour } from '../../server/simulation/behaviours.js';
import { parseFaulty } from '../../server/simulation/fault.js';

const NOW_US = 5_000_000_000;
const HOUR_US = 3_600_000_000;
const behaving = (names, more = {}) =>
  new Behaviour({ names, ownProposer: 'x', leftOut: [3], intervalMs: 10, ...more });
const logOf = (ids) =>
  ids.split(' ').map((digest, i) => ({
    digest,
    proposer: digest[0],
    sequence: Number(digest[1]),
    timestamp: NOW_US + i,
  }));
const shown = (entries) =>
  entries.map(({ digest, timestamp }) => `${digest}@${timestamp - NOW_US}`).join(' ');

test('reverse leaves the stamps in place', () => {
  expect(shown(behaving(['reverse']).compose(logOf('a1 b1 a2'), NOW_US))).toBe('a2@0 b1@1 a1@2');
});

test('skew moves stamps an hour either way, and keeps the order', () => {
  expect(shown(behaving(['skew']).compose(logOf('a1 a2'), NOW_US))).toBe(`a1@${HOUR_US} a2@${-HOUR_US}`);
});

test('censor drops the named proposer, or else the first seen', () => {
  expect(shown(behaving(['censor']).compose(logOf('a1 b1 a2'), NOW_US))).toBe('b1@1');
  expect(shown(behaving(['censor'], { target: 'b' }).compose(logOf('a1 b1 a2'), NOW_US))).toBe('a1@0 a2@2');
});

test('a front-runner logs its own first, and the victim last and four intervals late, without a gap', () => {
  const behaviour = behaving(['front-run']);
  const ids = (entries) => entries.map(({ digest }) => digest).join(' ');
  expect(shown(behaviour.compose(logOf('b2 a1 a2 x1'), NOW_US))).toBe(`x1@${-HOUR_US} b2@0`);
  expect(ids(behaviour.compose(logOf('a3 b3'), NOW_US + 39_999))).toBe('b3');
  expect(ids(behaviour.compose(logOf('b4'), NOW_US + 40_000))).toBe('a2 a3 b4 a1');
  expect(behaviour.isDelaying).toBe(false);
});

test('bury logs its own first and early, and all others at once, late and in reverse', () => {
  const behaviour = behaving(['bury']);
  const log = logOf('a1 x1 b1 a2');
  expect(log.map((entry) => behaviour.frontRuns(entry))).toEqual([true, false, true, false]);
  expect(shown(behaviour.compose(log, NOW_US))).toBe(
    `x1@${-HOUR_US} a2@${HOUR_US} b1@${HOUR_US + 1} a1@${HOUR_US + 2}`,
  );
});

test('reads the value of --faulty', () => {
  const key = 'ab'.repeat(32);
  expect([...parseFaulty(`0=reverse, 3=leave-out+censor:${key.toUpperCase()}`, 4)]).toEqual([
    [0, { behaviours: ['reverse'] }],
    [3, { behaviours: ['leave-out', 'censor'], target: key }],
  ]);
});

test.each([
  ['reverse', 'expected REPLICA=BEHAVIOUR'],
  ['4=reverse', 'there is no replica 4'],
  ['0=reverse,0=skew', 'replica 0 is named twice'],
  ['0=ambush', '"ambush" is not a faulty behaviour'],
  ['0=search', '"search" is not a faulty behaviour'],
  ['0=censor:abc', '"censor:abc" is not a faulty behaviour'],
])('refuses --faulty %s', (text, message) => {
  expect(() => parseFaulty(text, 4)).toThrow(message);
});
