import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadSettings, variableOf } from '../../server/node/load-settings.js';
import { scratchFolder } from '../support/basics.js';
import { runCli } from '../support/cli.js';

const WAYS = {
  'settings.json'(field, value) {
    const folder = scratchFolder();
    writeFileSync(join(folder, 'settings.json'), JSON.stringify({ retention: { [field]: value } }));
    return loadSettings(folder, [], {});
  },
  PHALANX_RETENTION: (field, value) =>
    loadSettings(scratchFolder(), [], { [variableOf(`retention.${field}`)]: String(value) }),
  '--set': (field, value) =>
    loadSettings(scratchFolder(), [{ name: `retention.${field}`, text: String(value), source: '--set' }], {}),
};

const GOOD = {
  age: [
    [90, 90],
    ['90', 90],
    ['45s', 45],
    ['15min', 900],
    ['1.5h', 5400],
    ['30d', 2_592_000],
    [' 30 D ', 2_592_000],
    ['2w', 1_209_600],
    ['1y', 31_557_600],
  ],
  bytes: [
    [1, 1],
    ['4096', 4096],
    [5e10, 5e10],
    ['50GB', 5e10],
    ['50 gb', 5e10],
    ['50\u00a0GB', 5e10],
    ['1.5TB', 1.5e12],
    ['256MiB', 2 ** 28],
  ],
};
const BAD = {
  age: [0, '0d', -1, '-1d', '6m', '30 days', '1d12h', '1,5h', 'd', '50GB', true, null],
  bytes: [
    0,
    '50G',
    '50,000',
    '1.000.000',
    '0x10',
    '30d',
    '99999TB',
    'Infinity',
    'constructor',
    '1constructor',
    false,
  ],
};

describe.each(Object.entries(WAYS))('a retention from %s', (source, load) => {
  test.each(['age', 'bytes'])('takes the %s as a number, or with a unit', (field) => {
    for (const [value, meant] of GOOD[field])
      expect(load(field, value).settings.retention, String(value)).toEqual({ [field]: meant });
  });

  test.each(['age', 'bytes'])('refuses any other %s, and lists the units', (field) => {
    for (const value of BAD[field])
      expect(() => load(field, value), String(value)).toThrow(new RegExp(`${source}.*The units are`));
  });
});

test('nothing is pruned unless a retention is set, and a flag beats a variable, which beats the file', () => {
  const folder = scratchFolder();
  expect(loadSettings(folder, [], { PHALANX_RETENTION_AGE: '' }).settings.retention).toEqual({});
  writeFileSync(join(folder, 'settings.json'), '{"retention": {"age": "1d", "bytes": "1GB"}}');
  const environment = {
    PHALANX_RETENTION_AGE: '1h',
    PHALANX_RETENTION_BYTES: '1MB',
    PHALANX_RETENTION_SIZE: '1',
  };
  expect(
    loadSettings(folder, [{ name: 'retention.age', text: '1min', source: '--set' }], environment),
  ).toMatchObject({
    settings: { retention: { age: 60, bytes: 1e6 } },
    warnings: ['PHALANX_RETENTION_SIZE is not a setting, and is ignored'],
  });
});

test('a bad --set is a mistake of usage', async () => {
  const { status, stderr } = await runCli(['start', scratchFolder(), '--set', 'retention.age=6m']);
  expect([status, stderr]).toEqual([2, expect.stringMatching(/--set retention\.age.*"30d"/)]);
});
