// What an application's hash covers, and that a kept version runs as the original did.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { packToJson, parsePack } from '../../server/execution/code/code.js';
import { readCode } from '../../server/execution/code/read.js';
import { applicationTerms } from '../../server/execution/load-application.js';
import { scratchFolder } from '../support/basics.js';

const TREE = {
  'app.js': `#!/usr/bin/env node
import { createRequire } from 'node:module';
import { a } from './lib/a.js';
import { named } from 'old';
import dual from 'dual/part';
import own from '#own';
const require = createRequire(import.meta.url);
const late = await import('./lib/late.mjs');
export default { name: 'tree', execute: () => [a(), named(), dual, own, late.default, require('./data.json').n].join() };`,
  'package.json': '{"type": "module", "imports": {"#own": "./lib/own.js"}}',
  'data.json': '{"n": 7}',
  'lib/a.js': "import { b } from './b.js';\nexport const a = () => b;",
  'lib/b.js': "import './a.js';\nexport const b = `b\nb`.length;",
  'lib/own.js': "export default 'own';",
  'lib/late.mjs': "export default 'late';",
  'node_modules/old/index.js': "module.exports = require('./inner');",
  'node_modules/old/inner.js': `'use strict';
let optional = 'without';
try { optional = require('optional'); } catch {}
const bundled = (function (require) { return require('./lazy'); })(() => 'bundled');
exports.named = () => [require('./lazy'), optional, bundled].join();`,
  'node_modules/old/lazy.js': "module.exports = 'lazy';",
  'node_modules/dual/package.json':
    '{"exports": {"./part": {"require": "./part.cjs", "import": "./part.mjs"}}}',
  'node_modules/dual/part.mjs': "export default 'esm';",
};

function write(tree, change = (text) => text) {
  const folder = join(scratchFolder(), 'my app');
  for (const [name, text] of Object.entries(tree)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), change(text, name));
  }
  return folder;
}

const hashIn = (folder) => readCode(join(folder, 'app.js')).hash;

/** In Node itself, since the test runner has a module loader of its own. */
function run(file) {
  const loader = new URL('../../dist/server/execution/load-application.js', import.meta.url);
  const script = `const { application, warning } = await (await import('${loader}')).loadVersion(${JSON.stringify(file)});
    console.log(JSON.stringify({ result: application.execute(), warning }));`;
  return JSON.parse(execFileSync(process.execPath, ['--input-type=module', '-e', script], { stdio: 'pipe' }));
}

test('the hash is the same in any folder, behind links, and with CRLF or a BOM', () => {
  const hash = hashIn(write(TREE));
  // Clusters hold this value, so it may never change.
  expect(hash).toBe('998344cdbdf707d8b9701e6a508ce283d004bddd645316edfa7936080db2c0d3');
  expect(
    hashIn(
      write(TREE, (text, name) =>
        name.endsWith('package.json') ? text : `\uFEFF${text.replaceAll('\n', '\r\n')}`,
      ),
    ),
  ).toBe(hash);
  const [linked, store] = [write(TREE), write(TREE)];
  rmSync(join(linked, 'node_modules/old'), { recursive: true });
  symlinkSync(join(store, 'node_modules/old'), join(linked, 'node_modules/old'), 'junction');
  expect(hashIn(linked)).toBe(hash);
  expect(hashIn(write({ ...TREE, 'unused.js': 'x' }))).toBe(hash);
});

test('an edit of any imported file changes the hash', () => {
  const names = Object.keys(TREE).filter((name) => !name.endsWith('package.json'));
  const hashes = [undefined, ...names].map((edited) =>
    hashIn(write(TREE, (text, name) => (name === edited ? `${text} ` : text))),
  );
  expect(new Set(hashes).size).toBe(names.length + 1);
});

test('a kept version runs without the original files, and an edited one is refused', () => {
  const folder = write(TREE);
  const file = join(scratchFolder(), 'kept.json');
  writeFileSync(file, JSON.stringify(packToJson({ name: 'tree', ...readCode(join(folder, 'app.js')) })));
  rmSync(folder, { recursive: true });
  expect(run(file)).toEqual({ result: '3,lazy,without,bundled,esm,own,late,7' });
  const edited = Buffer.from(readFileSync(file, 'utf8').replace("'late'", "'evil'"));
  expect(() => parsePack(edited, 'kept.json')).toThrow('kept.json: the code in it hashes to');
});

test.each([
  ['app.mjs', "import fs from 'node:fs';\nconst n = fs.readFileSync(new URL('n.json', import.meta.url));"],
  ['app.mjs', "const name = './n.cjs';\nconst n = (await import(name)).default;"],
  ['app.cjs', "'use strict'\nconst n = require('fs').readFileSync(__dirname + '/n.json');"],
  ['app.cjs', "const name = './n.cjs';\nconst n = require(name);"],
])('%s that finds a file as it runs still does, with a warning: %#', (name, source) => {
  const exported = name.endsWith('mjs') ? 'export default' : 'module.exports =';
  const folder = write({
    [name]: `${source}\n${exported} { name: 'loose', execute: () => String(n) };`,
    'n.json': '5',
    'n.cjs': 'module.exports = 5;',
  });
  expect(run(join(folder, name))).toEqual({
    result: '5',
    warning: expect.stringContaining(`${name}:2 may find files`),
  });
});

test('a fault in an imported file is told with that file', () => {
  expect(() => hashIn(write({ ...TREE, 'lib/b.js': '\nexport const = 1;' }))).toThrow(
    /b\.js: does not load: SyntaxError.*\(2:13\)/,
  );
  expect(() => hashIn(write({ ...TREE, 'lib/b.js': "import 'gone';" }))).toThrow(
    /b\.js: does not load: .*'gone'/,
  );
  expect(() => run(join(write({ 'app.cjs': "require('gone');" }), 'app.cjs'))).toThrow(
    "app.cjs: does not load: Error: Cannot find module 'gone'",
  );
});

test('code that never finishes loading is told of', () => {
  const folder = write({ 'app.mjs': 'await new Promise(() => {});' });
  expect(() => run(join(folder, 'app.mjs'))).toThrow(
    'does not load: Error: it awaits something that never comes',
  );
});

test('a built-in application has no hash', async () => {
  expect(await applicationTerms('kv')).toEqual({ application: 'kv', applicationHash: undefined });
});
