import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { checkApplication, loadApplication } from '../../server/execution/load-application.js';
import { host } from './harness.js';

const dir = mkdtempSync(join(tmpdir(), 'phalanx-apps-'));
afterAll(() => rmSync(dir, { recursive: true }));

let files = 0;
function load(source, extension = 'mjs') {
  const name = `./app ${++files}.${extension}`;
  writeFileSync(join(dir, name), source);
  return loadApplication(name, dir);
}

const body = `{\n  name: 'doorman',\n  execute: (request, { refuse }) => request.length ? 'in' : refuse('out'),\n}`;

test.each([
  ['a module', `export default ${body};`, 'mjs'],
  ['CommonJS', `module.exports = ${body};`, 'cjs'],
  ['a file with a BOM and CRLF', `\uFEFFexport default ${body};`.replaceAll('\n', '\r\n'), 'mjs'],
])('%s that imports nothing can answer and refuse', async (_, source, extension) => {
  expect(host(await load(source, extension)).run(['x', ''])).toEqual(['in', { refused: 'out' }]);
});

test.each([
  ['', 'expected an object as the default export'],
  ['export default { execute() {} }', 'name: expected'],
  ['export default { name: "kv", execute() {} }', 'belongs to a built-in'],
  ['export default { name: "a" }', 'execute: expected a function'],
  ['export default { name: "a", async execute() {} }', 'execute: expected a function that is not async'],
  ['export default { name: "a", execute() {}, query: 1 }', 'query: expected a function'],
  ['export default { name: "a", execute() {}, async query() {} }', 'query: expected a function that is not'],
  ['throw new Error("no settings")', 'does not load: Error: no settings'],
  [Buffer.from(`\uFEFFexport default ${body}`, 'utf16le'), 'UTF-16'],
])('bad file %# gets its path and the cause', async (source, cause) => {
  const error = await load(source).catch((thrown) => thrown);
  expect(error.code).toBe('bad-application');
  expect(error.message).toContain(cause);
  expect(error.message).toContain(dir);
});

test('a missing file and an unknown name are told apart', async () => {
  await expect(loadApplication('gone.js', dir)).rejects.toThrow(`${join(dir, 'gone.js')}: no such file`);
  await expect(loadApplication('kvs', dir)).rejects.toMatchObject({ code: 'unknown-application' });
});

test("the name must be the cluster file's", async () => {
  const application = await loadApplication('kv', dir);
  checkApplication(application, { application: 'kv' });
  expect(() => checkApplication(application, { application: 'none' })).toThrow(/"none".*"kv"/);
});
