// Compiles sdk/ and server/ into dist/, and bundles the explorer into dist/explorer/.
// The work is done in a draft folder, so a failed or interrupted build leaves dist/ whole for whoever runs from it.
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { isAbandoned, replaceFile } from './replace-file.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const PAGE = 'server/explorer/page';

function compile(draft) {
  const dist = join(draft, 'dist');
  const compiler = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc', '--outDir', dist], {
    cwd: root,
    stdio: ['ignore', 2, 2],
  });
  if (compiler.status !== 0) return false;

  // From the compiled files, because those are what the "browser" field of package.json swaps.
  copyFileSync(join(root, 'package.json'), join(draft, 'package.json'));
  buildSync({
    entryPoints: [join(dist, PAGE, 'main.js')],
    outfile: join(dist, 'explorer/script.js'),
    bundle: true,
    minify: true,
    format: 'esm',
  });
  rmSync(join(dist, PAGE), { recursive: true });
  for (const name of ['index.html', 'style.css', 'icon.svg']) {
    copyFileSync(join(root, PAGE, name), join(dist, 'explorer', name));
  }
  chmodSync(join(dist, 'server/cli/main.js'), 0o755);
  return true;
}

/** Replaces the files that differ, each in one step, and then removes those that are no longer built. */
function publish(from, to) {
  const built = new Set(readdirSync(from, { recursive: true }));
  for (const name of built) {
    const [source, target] = [join(from, name), join(to, name)];
    if (statSync(source).isDirectory()) continue;
    const isSame =
      existsSync(target) &&
      statSync(source).mode === statSync(target).mode &&
      readFileSync(source).equals(readFileSync(target));
    if (!isSame) replaceFile(source, target);
  }
  for (const name of readdirSync(to, { recursive: true })) {
    const isStale = name.endsWith('.draft') ? isAbandoned(name) : !built.has(name);
    if (isStale) rmSync(join(to, name), { recursive: true, force: true });
  }
}

console.error('Building Phalanx.');
const drafts = join(root, '.cache/builds');
const draft = join(drafts, `dist.${process.pid}.draft`);
const remove = (folder) => rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
mkdirSync(drafts, { recursive: true });
for (const name of readdirSync(drafts).filter(isAbandoned)) remove(join(drafts, name));
try {
  if (compile(draft)) publish(join(draft, 'dist'), join(root, 'dist'));
  else process.exitCode = 1;
} finally {
  remove(draft);
}
