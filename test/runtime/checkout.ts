// A copy of this checkout that a test may damage, and real npm to run in it.
import { execFileSync, spawn } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import { isAlive, scratchFolder } from '../support/basics.js';

export const SQLITE_BINARY = 'node_modules/better-sqlite3/build/Release/better_sqlite3.node';
const SOURCES =
  'package.json package-lock.json tsconfig.json scripts sdk server migrations examples dist'.split(' ');
const COPIED = ['.package-lock.json', 'better-sqlite3', 'sodium-native'];
const BULK = /\/(deps|obj|obj\.target|android-\w+|ios-[\w-]+)$|\.(bare|a)$/;

/** The native modules are copies, and the other packages are links. */
export function copyCheckout() {
  const root = realpathSync(scratchFolder());
  for (const name of SOURCES) cpSync(name, join(root, name), { recursive: true });
  mkdirSync(join(root, 'node_modules'));
  for (const name of readdirSync('node_modules')) {
    const [from, to] = [resolve('node_modules', name), join(root, 'node_modules', name)];
    if (COPIED.includes(name)) cpSync(from, to, { recursive: true, filter: (path) => !BULK.test(path) });
    else symlinkSync(from, to);
  }
  return root;
}

/** Puts in SQLite's place a real addon that says it was built for Node 18. */
export function plantForeignSqlite(root) {
  const input = `
    static struct { int version; unsigned flags; void *rest[7]; } addon = { 108 };
    void node_module_register(void *);
    __attribute__((constructor)) static void start(void) { node_module_register(&addon); }`;
  const flags = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : [];
  rmSync(join(root, SQLITE_BINARY));
  execFileSync('cc', ['-shared', '-fPIC', ...flags, '-o', join(root, SQLITE_BINARY), '-x', 'c', '-'], {
    input,
  });
}

export function descendantsOf(ancestor) {
  const rows = execFileSync('ps', ['-A', '-o', 'pid=,ppid='], { encoding: 'utf8' }).trim().split('\n');
  const pairs = rows.map((row) => row.trim().split(/\s+/).map(Number));
  const below = (parent) =>
    pairs.filter(([, ppid]) => ppid === parent).flatMap(([pid]) => [pid, ...below(pid)]);
  return below(ancestor);
}

/** Runs npm or npx, with no network, as long as the running test. `signal` returns the processes below it. */
export function spawnNpm(cwd, [file, ...args], env = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^npm_|_proxy$/i.test(name));
  const child = spawn(file, args.map(String), {
    cwd,
    env: {
      ...Object.fromEntries(inherited),
      npm_config_offline: 'true',
      npm_config_cache: join(cwd, '.npm'),
      ...env,
    },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const seen = [];
  const run = {
    output: '',
    running: true,
    ended: new Promise((done) => {
      child.once('exit', (status) => {
        run.running = false;
        done(status);
      });
    }),
    signal(name) {
      const below = descendantsOf(child.pid);
      seen.push(...below);
      child.kill(name);
      return below;
    },
  };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      run.output += text;
    });
  }
  onTestFinished(() => {
    if (run.running) run.signal('SIGKILL');
    for (const pid of seen.filter(isAlive)) {
      try {
        process.kill(pid, 'SIGKILL');
      } catch {
        // It has ended meanwhile.
      }
    }
  });
  return run;
}
