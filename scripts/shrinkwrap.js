// Writes the package's npm-shrinkwrap.json from the lock file, for the time of `npm pack`.
// The lock file itself will not do: npm installs everything in a shrinkwrap, the development tools too.
// npm reads a shrinkwrap only in a package from a registry. For a file or a git URL, `bundleDependencies` does the job.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';

const shrinkwrap = new URL('../npm-shrinkwrap.json', import.meta.url);

if (process.argv.includes('--remove')) {
  rmSync(shrinkwrap, { force: true });
} else {
  const lock = JSON.parse(readFileSync(new URL('../package-lock.json', import.meta.url), 'utf8'));
  delete lock.packages[''].devDependencies;
  lock.packages = Object.fromEntries(Object.entries(lock.packages).filter(([, { dev }]) => !dev));
  writeFileSync(shrinkwrap, `${JSON.stringify(lock, null, 2)}\n`);
}
