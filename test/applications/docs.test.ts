// Runs the snippets and tables of docs/applications.md.
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import orderBook from '../../examples/order-book/order-book.js';
import { keyValueStore } from '../../server/execution/key-value.js';
import { scratchFolder } from '../support/basics.js';
import { spawnCluster, startCluster } from '../support/cluster.js';
import { host } from './harness.js';

const run = promisify(execFile);
const root = new URL('../..', import.meta.url);
const page = readFileSync(new URL('docs/applications.md', root), 'utf8');
const snippets = (language) =>
  Array.from(page.matchAll(new RegExp(`\`\`\`${language}\r?\n(.*?)\`\`\``, 'gs')), ([, code]) => code);

test('the application and its client print what their comments say', async () => {
  const [application, client] = snippets('js');
  const file = join(scratchFolder(), 'seats.mjs');
  writeFileSync(file, application);
  const net = await spawnCluster({ application: file });
  onTestFinished(net.close);
  const script = client.replace("'seats/cluster.json'", JSON.stringify(net.clusterFile));
  const { stdout } = await run(process.execPath, ['--input-type=module', '--eval', script], { cwd: root });
  expect(stdout.trim().split('\n')).toEqual(Array.from(client.matchAll(/; \/\/ (.*)/g), ([, line]) => line));
});

test('the curl lines write a key and read it back', async () => {
  const net = await startCluster({ application: 'kv' });
  onTestFinished(net.close);
  const lines = snippets('sh').find((code) => code.startsWith('curl '));
  const [put, get] = lines.replaceAll('localhost:7400', net.urls[0]).split('\n');
  expect(JSON.parse((await run('sh', ['-c', put])).stdout)).toMatchObject({ position: 1, refused: false });
  expect(JSON.parse((await run('sh', ['-c', get])).stdout).result).toBe('{"value":"hello"}');
});

test.each([
  ['The key-value store', keyValueStore, 6],
  ['The order book example', orderBook, 3],
])('the table in "%s" is a true transcript', (heading, application, count) => {
  const section = page.split('\n## ').find((text) => text.startsWith(heading));
  const rows = [...section.matchAll(/^\| `(\{.*\})` +\| (Refused: )?`(.*)` +\|/gm)];
  expect(rows).toHaveLength(count);
  const results = rows.map(([, , refused, result]) => (refused ? { refused: result } : result));
  expect(host(application).run(rows.map(([, request]) => request))).toEqual(results);
});
