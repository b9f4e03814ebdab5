// The files that people edit: cluster file, settings, keys and member files.
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { apiSettingsSchema } from '../../server/api/settings.js';
import { DEFAULT_TUNING } from '../../server/context/tuning.js';
import { addressesAt } from '../../server/node/addresses.js';
import { readClusterFile } from '../../server/node/files.js';
import { readKeyFile } from '../../server/node/keys.js';
import { loadSettings, variableOf } from '../../server/node/load-settings.js';
import { SETTING_FIELDS } from '../../server/node/settings.js';
import { createCluster } from '../../server/operator/create-cluster.js';
import { readMemberFile } from '../../server/operator/member-file.js';
import { scratchFolder } from '../support/basics.js';

async function samples() {
  const directory = scratchFolder();
  const addresses = [0, 1, 2, 3].map((i) => addressesAt('127.0.0.1', 9000 + i));
  const cluster = await createCluster(directory, { addresses });
  const folder = join(directory, 'replica-0');
  writeFileSync(
    join(folder, 'member.json'),
    JSON.stringify({ name: 'Zürich', ...cluster.replicas[0] }, null, 2),
  );
  writeFileSync(
    join(folder, 'bare.key'),
    `${JSON.parse(readFileSync(join(folder, 'key.json'), 'utf8')).secretKey}\n`,
  );
  return {
    cluster: [join(directory, 'cluster.json'), readClusterFile],
    key: [join(folder, 'key.json'), readKeyFile],
    bare: [join(folder, 'bare.key'), readKeyFile],
    member: [join(folder, 'member.json'), readMemberFile],
    settings: [join(folder, 'settings.json'), () => loadSettings(folder, [], {})],
  };
}

test.each(
  Object.entries({
    'a BOM': (text) => `\uFEFF${text}`,
    CRLF: (text) => text.replaceAll('\n', '\r\n'),
    'blank lines': (text) => `\n\n${text.replaceAll('\n', '\n \n')}`,
    'upper-case hex': (text) => text.replace(/\b[0-9a-f]{64}\b/g, (hex) => hex.toUpperCase()),
    'UTF-16': (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
    'big-endian UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  }),
)('every file reads the same with %s', async (_, resave) => {
  for (const [path, read] of Object.values(await samples())) {
    const clean = read(path);
    writeFileSync(path, resave(readFileSync(path, 'utf8')));
    expect(read(path)).toEqual(clean);
  }
});

test.each([
  ['cluster', '"anchor-high"', '"fifo"', 'strategy: expected "anchor" or'],
  ['cluster', '"anchor-high"', '"timestamp"', 'id: the contents hash to'],
  [
    'cluster',
    'wss://127.0.0.1:9102',
    '127.0.0.1:9102',
    'replicas[2].peer: expected a URL that starts with wss://',
  ],
  ['member', /"key": "\w/, '"key": "', 'key: expected 64 hex digits'],
  ['member', '"api"', '"secretKey"', 'this is a secret key file'],
  ['settings', '"host"', '"hots"', 'api: unknown field "hots"'],
  [
    'settings',
    '"127.0.0.1"',
    '"0.0.0.0:80"',
    'api.host: expected an IP address or a host name, with no port',
  ],
  [
    'settings',
    '{',
    '{"tuning": {"roundTimeoutMs": "1s"},',
    'tuning.roundTimeoutMs: expected a number from 10 to 600000',
  ],
  ['settings', '"../cluster.json",', '"../cluster.json"', 'not valid JSON at line 3'],
  ['key', /"publicKey": "\w+"/, `"publicKey": "${'0'.repeat(64)}"`, 'publicKey: expected'],
  ['bare', '\n', '0\n', 'secretKey: expected 64 hex digits'],
])(
  'a mistake in the %s file gets the file, the field and what was expected: %s to %s',
  async (kind, from, to, words) => {
    const [path, read] = (await samples())[kind];
    writeFileSync(path, readFileSync(path, 'utf8').replace(from, to));
    expect(() => read(path)).toThrow(`${path}: ${words}`);
  },
);

test('no error repeats the secret of a broken key file', async () => {
  const [path] = (await samples()).key;
  const { secretKey } = JSON.parse(readFileSync(path, 'utf8'));
  for (const text of [
    `{"secretKey": ${secretKey}}`,
    `{"secretKey": "${secretKey}x"}`,
    `key = ${secretKey}`,
  ]) {
    writeFileSync(path, text);
    expect(() => readKeyFile(path)).toThrow(
      expect.objectContaining({
        code: 'malformed',
        message: expect.not.stringContaining(secretKey.slice(0, 8)),
      }),
    );
  }
});

describe('settings', () => {
  const flag = (name, text) => ({ name, text, source: '--set' });

  test('default to loopback and the default tuning', () => {
    const { settings } = loadSettings(scratchFolder(), [], {});
    expect([settings.api.host, settings.peers.host]).toEqual(['127.0.0.1', '127.0.0.1']);
    expect(settings.tuning).toEqual(DEFAULT_TUNING);
  });

  test('come from the file, then the environment, then flags, each with its own base for paths', () => {
    const folder = scratchFolder();
    const file = {
      key: 'k',
      application: 'kv',
      api: { port: 1, waitMs: 1, drainMs: 1, tlsKeyFile: 'tls/key.pem' },
    };
    writeFileSync(join(folder, 'settings.json'), JSON.stringify(file));
    const environment = {
      PHALANX_API_PORT: '2',
      PHALANX_API_WAIT_MS: '2',
      PHALANX_DATABASE: 'd',
      PHALANX_KEY: '',
    };
    expect(loadSettings(folder, [flag('api.port', '3')], environment).settings).toMatchObject({
      key: join(folder, 'k'),
      database: resolve('d'),
      application: 'kv',
      api: { port: 3, waitMs: 2, drainMs: 1, tlsKeyFile: join(folder, 'tls/key.pem') },
    });
  });

  test.each([
    ['api.gateway', 'false', false],
    ['api.gatewayToken', '1234567890123456', '1234567890123456'],
    ['api.corsOrigins', 'https://a.example, https://b.example', ['https://a.example', 'https://b.example']],
    ['api.corsOrigins', '[]', []],
    ['peers.delayMs', '0,70.5', [0, 70.5]],
    ['peers.host', '::', '::'],
    ['tuning.clientShare', '0.5', 0.5],
  ])('read %s=%s as the type that it has', (name, text, value) => {
    const [section, field] = name.split('.');
    expect(loadSettings(scratchFolder(), [], { [variableOf(name)]: text }).settings[section][field]).toEqual(
      value,
    );
  });

  test('name a bad variable without its value, and warn of a misspelt one and of an open token', () => {
    const folder = scratchFolder();
    expect(() => loadSettings(folder, [], { PHALANX_API_GATEWAY_TOKEN: 'hunter2' })).toThrow(
      /^PHALANX_API_GATEWAY_TOKEN: expected 16 to 512 letters, digits or \S+$/,
    );
    expect(() => loadSettings(folder, [flag('api.prot', '1')], {})).toThrow('no setting named "api.prot"');
    writeFileSync(join(folder, 'settings.json'), JSON.stringify({ api: { gatewayToken: 'x'.repeat(16) } }));
    chmodSync(join(folder, 'settings.json'), 0o644);
    expect(loadSettings(folder, [], { PHALANX_API_PROT: '1' }).warnings).toEqual([
      expect.stringContaining('chmod 600'),
      'PHALANX_API_PROT is not a setting, and is ignored',
    ]);
  });

  test("are all in the operator's guide, which leaves the API's own to its page", () => {
    const guide = readFileSync('docs/operations.md', 'utf8');
    const missing = [...SETTING_FIELDS.keys()].filter((name) => !guide.includes(`\`${name}\``));
    expect(missing.filter((name) => !(name.replace('api.', '') in apiSettingsSchema.shape))).toEqual([]);
  });
});
