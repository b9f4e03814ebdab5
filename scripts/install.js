// Installs the locked dependencies unless they are there already, so that a fresh clone needs one command.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';

const root = new URL('..', import.meta.url);
const packagesIn = (path) => JSON.parse(readFileSync(new URL(path, root), 'utf8')).packages;

function isInstalled() {
  // npm writes this file last, so an interrupted install does not count.
  const record = 'node_modules/.package-lock.json';
  if (!existsSync(new URL(record, root))) return false;
  const installed = packagesIn(record);
  return Object.entries(packagesIn('package-lock.json')).every(
    ([path, wanted]) => path === '' || wanted.optional || installed[path]?.version === wanted.version,
  );
}

if (!isInstalled()) {
  console.error('Installing dependencies. If SQLite has to be compiled, that takes about two minutes.');
  const started = Date.now();
  const progress = setInterval(() => {
    console.error(`Still installing and compiling SQLite (${Math.round((Date.now() - started) / 1000)} s)`);
  }, 15_000);
  const npm = spawn('npm ci --include=dev', { cwd: root, stdio: ['ignore', 2, 2], shell: true });
  const [status] = await once(npm, 'exit');
  clearInterval(progress);
  if (status !== 0) {
    console.error('The install failed. Compiling SQLite needs python3, make and a C++ compiler.');
    process.exit(1);
  }
}
