// Installs the package as its users do, in empty folders outside the checkout. It needs the npm registry.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { bundleSdk } from '../sdk/bundle.js';
import { freePort, makeFolder, removeFolder, until } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';

const INSTALL_MS = 1_800_000;
const root = fileURLToPath(new URL('../..', import.meta.url));
const work = makeFolder();
const clone = join(work, 'clone');
const env = { ...process.env, npm_config_better_sqlite3_local_prebuilds: work };

const run = async (cwd, file, ...args) => (await promisify(execFile)(file, args, { cwd, env })).stdout;
const pack = async (...args) =>
  join(
    work,
    (await run(clone, 'npm', 'pack', ...args, '--pack-destination', work)).trim().split('\n').at(-1),
  );

beforeAll(async () => {
  // The checkout's SQLite stands in for the download that most users get. Another version is compiled instead.
  const sqlite = join(root, 'node_modules/better-sqlite3');
  const { version } = JSON.parse(readFileSync(join(sqlite, 'package.json'), 'utf8'));
  const name = `better-sqlite3-v${version}-node-v${process.versions.modules}-${process.platform}-${process.arch}.tar.gz`;
  await run(sqlite, 'tar', 'czf', join(work, name), 'build/Release/better_sqlite3.node');
  // What is committed is tested, and packing does not rebuild the dist/ that other tests are running.
  await run(work, 'git', 'clone', '--quiet', root, clone);
});
afterAll(() => removeFolder(work));

async function install(name, source) {
  const project = join(work, name);
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "private": true, "type": "module" }');
  await run(project, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', source);
  return project;
}

const clientSource = (sdk, url) => `
import { type Commitment, connect, type Receipt, SubmitError, verifyReceipt } from '${sdk}';
const client = await connect({ cluster: '${url}' });
const answer = await client.submit('hello');
const receipt: Receipt = verifyReceipt(answer.receipt, client.cluster);
for await (const commitment of client.subscribe({ from: receipt.position })) {
  const typed: Commitment = commitment;
  console.log(typed.position, new TextDecoder().decode(typed.requests[0]));
  break;
}
// @ts-expect-error A request is text or bytes.
await client.submit(1).catch((error: unknown) => error instanceof SubmitError && error.mayCommit);
await client.close();
`;

const APP_SOURCE = `
import type { Application } from 'phalanx-bft/app';
export const app: Application = { name: 'echo', execute: (request, { state }) => state.get(request) };
// @ts-expect-error An application has a name.
export const nameless: Application = { execute: () => '' };
`;

/** Compiles strictly, with the package's own declarations checked too and no types of Node, and runs the client. */
async function compileAndRun(project, sources) {
  for (const [name, source] of Object.entries(sources)) writeFileSync(join(project, name), source);
  const compilerOptions = {
    strict: true,
    module: 'NodeNext',
    target: 'ES2022',
    skipLibCheck: false,
    types: [],
  };
  writeFileSync(
    join(project, 'tsconfig.json'),
    JSON.stringify({ compilerOptions, files: Object.keys(sources) }),
  );
  const compiler = join(root, 'node_modules/typescript/bin/tsc');
  expect(await run(project, process.execPath, compiler).catch((error) => error.stdout)).toBe('');
  expect(await run(project, process.execPath, 'client.js')).toMatch(/1.* hello\n$/);
}

async function checkWholePackage(project) {
  const port = await freePort();
  const dev = spawn(join(project, 'node_modules/.bin/phalanx'), ['dev', '--port', String(port)], {
    cwd: project,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  const ended = once(dev, 'close');
  onTestFinished(async () => {
    dev.kill('SIGINT');
    await ended;
  });
  const url = `http://127.0.0.1:${port}`;
  await until(async () => (await fetch(`${url}/readyz`)).ok);
  await compileAndRun(project, { 'client.ts': clientSource('phalanx-bft/sdk', url), 'app.ts': APP_SOURCE });
  expect(await (await fetch(`${url}/v1/requests`, { method: 'POST', body: 'curl' })).json()).toMatchObject({
    position: 2,
  });
}

test('the SDK alone has nothing to compile, and works in Node and in a bundler', {
  timeout: INSTALL_MS,
}, async () => {
  const project = await install('alone', await pack('./sdk'));
  expect(readFileSync(join(project, 'package-lock.json'), 'utf8')).not.toContain('hasInstallScript');
  expect(
    readdirSync(join(project, 'node_modules'), { recursive: true }).filter((path) =>
      /\.(node|gyp)$/.test(path),
    ),
  ).toEqual([]);
  const net = await startCluster();
  onTestFinished(() => net.close());
  await compileAndRun(project, { 'client.ts': clientSource('phalanx-bft-sdk', net.urls[0]) });
  expect(await bundleSdk('phalanx-bft-sdk', project)).not.toContain('node:');
});

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));
const idsOf = (entries) =>
  entries.map(([folder, { version }]) => `${folder.split('node_modules/').at(-1)}@${version}`);
const locked = Object.entries(readJson(root, 'package-lock.json').packages).filter(
  ([folder]) => folder !== '',
);

/** Each package on disk that is not a runtime dependency at its locked version. */
async function strangersIn(project) {
  const tested = idsOf(locked.filter(([, { dev }]) => !dev));
  const installed = JSON.parse(await run(project, 'npm', 'query', '*')).filter(
    ({ location, name }) => location && name !== 'phalanx-bft',
  );
  expect(installed.length).toBeGreaterThan(100);
  return installed.filter(({ name, version }) => !tested.includes(`${name}@${version}`));
}

/** Only what npm fetches for the unbundled native modules may have another version. */
async function expectTestedVersions(project) {
  const free = locked
    .filter(([, { dev, inBundle }]) => !dev && !inBundle)
    .map(([folder]) => folder.split('node_modules/').at(-1));
  const { dependencies } = readJson(root, 'package.json');
  const strangers = (await strangersIn(project)).map(({ name }) => name);
  expect(strangers.filter((name) => name in dependencies || !free.includes(name))).toEqual([]);
}

test('from npm pack', { timeout: INSTALL_MS }, async () => {
  const project = await install('packed', await pack());
  expect(await run(clone, 'git', 'status', '--porcelain', '--ignored')).not.toContain('shrinkwrap');
  await expectTestedVersions(project);
  await checkWholePackage(project);

  // A registry tells npm that a package has a shrinkwrap. A lock file can say the same.
  const lock = readJson(project, 'package-lock.json');
  const own = 'node_modules/phalanx-bft';
  lock.packages = { '': lock.packages[''], [own]: { ...lock.packages[own], hasShrinkwrap: true } };
  const wrapped = join(work, 'wrapped');
  mkdirSync(wrapped);
  writeFileSync(join(wrapped, 'package.json'), readFileSync(join(project, 'package.json')));
  writeFileSync(join(wrapped, 'package-lock.json'), JSON.stringify(lock));
  await run(wrapped, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline');
  expect(await strangersIn(wrapped)).toEqual([]);
  expect(readdirSync(join(wrapped, own, 'node_modules'))).toContain('prebuild-install');
  await run(wrapped, join(wrapped, 'node_modules/.bin/phalanx'), 'keygen');
});

test('from a git URL', { timeout: INSTALL_MS }, async () => {
  const project = await install('from-git', `git+${pathToFileURL(clone)}`);
  await expectTestedVersions(project);
  await checkWholePackage(project);
});

test.each([
  ['its record cut short', () => writeFileSync(join(clone, 'node_modules/.package-lock.json'), '{"pack')],
  ['a package gone', () => removeFolder(join(clone, 'node_modules/fastify'))],
])('an install that was interrupted with %s is mended', { timeout: INSTALL_MS }, async (_, damage) => {
  await run(clone, process.execPath, 'scripts/install.js');
  damage();
  await run(clone, 'npm', 'run', 'build');
  expect(readJson(clone, 'node_modules/.package-lock.json').packages).toHaveProperty([
    'node_modules/fastify',
  ]);
});
