import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, isAlive, scratchFolder, until } from '../support/basics.js';
import { MAIN } from '../support/cli.js';
import { copyCheckout, plantForeignSqlite, SQLITE_BINARY, spawnNpm } from './checkout.js';

/** Resolves once the cluster has ordered a request. */
async function startCluster(root, command = ['npm', 'start', '--'], env = {}) {
  const port = await freePort();
  const run = spawnNpm(root, [...command, '--port', port], env);
  await until(() => !run.running || run.output.includes('Ctrl-C'), 100_000);
  expect(run.output).toContain('Ctrl-C');
  const url = `http://127.0.0.1:${port}`;
  expect((await fetch(`${url}/v1/requests`, { method: 'POST', body: 'hello' })).status).toBe(200);
  return Object.assign(run, { url });
}

const EXAMPLE = ['npm', 'run', 'example', '--', '--port', 0, '--'];

test.each([
  ['npm start', undefined],
  ['npm run example', EXAMPLE],
])(
  '%s has no replica left when it ends on SIGTERM, and soon has none after SIGKILL',
  { timeout: 240_000 },
  async (_, command) => {
    const root = copyCheckout();
    const first = await startCluster(root, command);
    const stopped = first.signal('SIGTERM');
    expect(stopped.length).toBeGreaterThan(4);
    expect(await first.ended).toBe(0);
    // The bundler's service may take a moment more.
    expect(stopped.filter(isAlive).length).toBeLessThanOrEqual(command ? 1 : 0);
    await until(() => !stopped.some(isAlive));

    const killed = (await startCluster(root, command)).signal('SIGKILL');
    await until(() => !killed.some(isAlive));
  },
);

test.each(['SIGTERM', 'SIGKILL'])('%s to npx phalanx dev stops the replicas', async (signal) => {
  const project = scratchFolder();
  writeFileSync(join(project, 'package.json'), '{}');
  mkdirSync(join(project, 'node_modules/.bin'), { recursive: true });
  symlinkSync(MAIN, join(project, 'node_modules/.bin/phalanx'));
  const below = (await startCluster(project, ['npx', '--no', '--', 'phalanx', 'dev'])).signal(signal);
  expect(below.length).toBeGreaterThan(4);
  await until(() => !below.some(isAlive));
});

/** Stands in for the site from which better-sqlite3 downloads its binary. It answers only while `open`. */
async function serveSqlite() {
  const archive = execFileSync(
    'tar',
    ['czf', '-', '-C', 'node_modules/better-sqlite3', 'build/Release/better_sqlite3.node'],
    {
      maxBuffer: 2 ** 26,
    },
  );
  const site = { open: false, requests: 0, env: {} };
  const server = createServer((_, response) => {
    site.requests++;
    if (site.open) response.end(archive);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  site.env = { npm_config_better_sqlite3_binary_host: `http://127.0.0.1:${server.address().port}` };
  return site;
}

test('npm start rebuilds a SQLite that was built for another Node, also after it was killed doing so', {
  timeout: 240_000,
}, async () => {
  const [root, site] = [copyCheckout(), await serveSqlite()];
  plantForeignSqlite(root);
  const interrupted = spawnNpm(root, ['npm', 'start', '--', '--port', await freePort()], site.env);
  await until(() => site.requests > 0);
  const installers = interrupted.signal('SIGKILL');
  await until(() => !installers.some(isAlive));

  site.open = true;
  const run = await startCluster(root, undefined, site.env);
  expect(run.output).toContain(`Building SQLite for Node ${process.versions.node}`);
  run.signal('SIGTERM');
  await run.ended;

  // A binary that has once been built for this Node is kept, and mends even one that is cut short.
  truncateSync(join(root, SQLITE_BINARY), 100_000);
  const requests = site.requests;
  expect(await spawnNpm(root, ['node', 'scripts/install.js'], site.env).ended).toBe(0);
  expect(readFileSync(join(root, SQLITE_BINARY)).equals(readFileSync(SQLITE_BINARY))).toBe(true);
  expect(site.requests).toBe(requests);
});

test('a build that is killed, fails or succeeds never takes a file from a running cluster', {
  timeout: 240_000,
}, async () => {
  const root = copyCheckout();
  const { url } = await startCluster(root);
  const [main, script] = ['dist/server/cli/main.js', 'dist/explorer/script.js'].map((name) =>
    join(root, name),
  );
  const identities = () => [main, script].map((file) => [statSync(file).ino, statSync(file).mtimeMs]);
  const before = identities();
  const drafts = () => readdirSync(join(root, '.cache/builds'));
  const build = () => spawnNpm(root, ['node', 'scripts/build.js']);

  const killed = build();
  await until(() => !killed.running || drafts().length > 0);
  const compilers = killed.signal('SIGKILL');
  await until(() => !killed.running && !compilers.some(isAlive));
  expect(identities()).toEqual(before);

  writeFileSync(join(root, 'server/cli/wrong.ts'), "export const wrong: number = '';");
  expect(await build().ended).toBe(1);
  expect(identities()).toEqual(before);

  writeFileSync(join(root, 'server/cli/wrong.ts'), 'export const right = 1;');
  writeFileSync(join(root, 'dist/stale.js'), '');
  appendFileSync(join(root, 'server/explorer/page/style.css'), '/* changed */');
  expect(await build().ended).toBe(0);
  expect(identities()).toEqual(before);
  expect(readFileSync(join(root, 'dist/explorer/style.css'), 'utf8')).toContain('/* changed */');
  expect(existsSync(join(root, 'dist/stale.js'))).toBe(false);
  expect(drafts()).toEqual([]);
  expect((await fetch(`${url}/explorer/script.js`)).status).toBe(200);
  expect((await fetch(`${url}/v1/requests`, { method: 'POST', body: 'again' })).status).toBe(200);
});
