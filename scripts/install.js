// Makes node_modules fit the lock file and the running Node, so that a fresh clone needs one command.
// It judges by what is on disk and what loads, so it mends whatever an interrupted install has left.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { replaceFile } from './replace-file.js';
import { runTethered } from './tether.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const path = (relative) => join(root, relative);
const readJson = (relative) => JSON.parse(readFileSync(path(relative), 'utf8'));

/** npm writes this file last. */
const RECORD = 'node_modules/.package-lock.json';
const SQLITE = 'node_modules/better-sqlite3';

function fail(message) {
  console.error(message);
  process.exit(1);
}

/** In a process of its own, because a damaged binary can crash the one that loads it. */
const runs = (code) => spawnSync(process.execPath, ['-e', code], { cwd: root, stdio: 'ignore' }).status === 0;
const sqliteLoads = () => runs(`new (require('./${SQLITE}'))(':memory:')`);

function isInstalled() {
  const locked = Object.entries(readJson('package-lock.json').packages);
  try {
    const recorded = readJson(RECORD).packages;
    const isThere = ([folder, { version, optional }]) =>
      folder in recorded ? readJson(`${folder}/package.json`).version === version : folder === '' || optional;
    return locked.every(isThere) && runs(`require('sodium-native')`);
  } catch {
    return false;
  }
}

/** npm and the compiler must serve this Node, even if the PATH or npm's `nodedir` setting names another. */
function npmEnvironment() {
  const env = { ...process.env, PATH: dirname(process.execPath) + delimiter + process.env.PATH };
  const prefix = dirname(dirname(process.execPath));
  const header = join(prefix, 'include/node/node_version.h');
  const ownVersion = new RegExp(`#define NODE_MODULE_VERSION ${process.versions.modules}\\b`);
  if (existsSync(header) && ownVersion.test(readFileSync(header, 'utf8'))) env.npm_config_nodedir = prefix;
  return env;
}

async function npm(activity, ...args) {
  const started = Date.now();
  const progress = setInterval(() => {
    console.error(`Still ${activity} (${Math.round((Date.now() - started) / 1000)} s)`);
  }, 15_000);
  const succeeded = await runTethered('npm', args, { cwd: root, env: npmEnvironment() });
  clearInterval(progress);
  return succeeded;
}

async function installPackages() {
  // Only an interrupted `npm pack` leaves this, and npm would prefer it to the lock file.
  rmSync(path('npm-shrinkwrap.json'), { force: true });
  if (isInstalled()) return;
  console.error('Installing dependencies.');
  rmSync(path(RECORD), { force: true });
  // SQLite alone needs its install script, which provideSqlite runs.
  if (!(await npm('installing', 'ci', '--include=dev', '--ignore-scripts'))) {
    fail('The dependencies could not be installed. The lines above say why.');
  }
}

/** A binary fits one major version of Node. Each is kept, so that going back to a version compiles nothing. */
async function provideSqlite() {
  const binary = path(`${SQLITE}/build/Release/better_sqlite3.node`);
  const kind = [
    readJson(`${SQLITE}/package.json`).version,
    process.platform,
    process.arch,
    process.versions.modules,
  ];
  const kept = path(`.cache/sqlite/${kind.join('-')}.node`);
  if (!sqliteLoads()) {
    if (existsSync(kept)) replaceFile(kept, binary);
    if (!sqliteLoads()) {
      console.error(
        `Building SQLite for Node ${process.versions.node}. If it has to be compiled, that takes about two minutes.`,
      );
      // Removed and not overwritten, because a running replica may have the old binary loaded.
      for (const stale of [kept, path(`${SQLITE}/build`)]) rmSync(stale, { recursive: true, force: true });
      if (!(await npm('building SQLite', 'rebuild', 'better-sqlite3')) || !sqliteLoads()) {
        fail(
          `SQLite could not be built. That needs python3, make, a C++ compiler and the headers of Node ${process.versions.node}, and npm must be allowed to run install scripts.`,
        );
      }
    }
  }
  if (existsSync(binary) && !existsSync(kept)) replaceFile(binary, kept);
}

await installPackages();
await provideSqlite();
