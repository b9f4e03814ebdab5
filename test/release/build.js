// Builds the released commits from git history, each with its own locked dependencies, and keeps the builds.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Every release, oldest first. Each is tested against today's code, and none is ever taken out. */
export const RELEASES = [{ name: '0.1.0', commit: '30b5ca32600a21637466e42c544d6592f84650cf' }];

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const SQLITE = 'node_modules/better-sqlite3';
const SQLITE_BINARY = `${SQLITE}/build/Release/better_sqlite3.node`;

/** A build holds native modules, so it serves one kind of Node only. */
export const folderOf = ({ commit }, root = ROOT) =>
  join(root, '.cache/releases', [commit, process.platform, process.arch, process.versions.modules].join('-'));

const run = (cwd, file, ...args) => execFileSync(file, args, { cwd, stdio: ['ignore', 'pipe', 'pipe'] });

function requireCommit({ name, commit }, root) {
  try {
    run(root, 'git', 'cat-file', '-e', `${commit}^{commit}`);
  } catch {
    throw new Error(
      `Release ${name} is built from commit ${commit}, which this checkout does not have. ` +
        'In a shallow clone, run "git fetch --unshallow". A copy without git history cannot run these tests.',
    );
  }
}

/** Compiling takes minutes, so the checkout's binary is taken if it is the same version and loads. */
function provideSqlite(folder, root) {
  const versionIn = (base) => JSON.parse(readFileSync(join(base, SQLITE, 'package.json'), 'utf8')).version;
  try {
    if (versionIn(root) === versionIn(folder)) {
      cpSync(join(root, SQLITE_BINARY), join(folder, SQLITE_BINARY));
    }
    run(folder, process.execPath, '-e', `new (require('./${SQLITE}'))(':memory:')`);
  } catch {
    run(folder, 'npm', 'rebuild', 'better-sqlite3');
  }
}

export function buildRelease(release, root = ROOT) {
  const folder = folderOf(release, root);
  if (existsSync(folder)) return;
  requireCommit(release, root);
  console.error(`Building release ${release.name}.`);
  mkdirSync(join(folder, '..'), { recursive: true });
  // It gets its name last, so that an interrupted build is never taken for a whole one.
  const draft = mkdtempSync(`${folder}-draft-`);
  try {
    run(root, 'git', 'archive', '--output', join(draft, 'source.tar'), release.commit);
    run(draft, 'tar', 'xf', 'source.tar');
    run(draft, 'npm', 'ci', '--include=dev', '--ignore-scripts', '--prefer-offline', '--no-audit');
    provideSqlite(draft, root);
    run(draft, process.execPath, 'scripts/build.js');
    if (!existsSync(folder)) renameSync(draft, folder);
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
}

/** Vitest calls this once, before the tests. */
export function setup() {
  for (const release of RELEASES) buildRelease(release);
}
