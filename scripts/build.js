// Compiles sdk/ and server/ into dist/, and bundles the explorer into dist/explorer/.
import { spawnSync } from 'node:child_process';
import { chmodSync, copyFileSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

const path = (relative) => fileURLToPath(new URL(`../${relative}`, import.meta.url));

console.error('Building Phalanx.');
rmSync(path('dist'), { recursive: true, force: true });
const compiler = spawnSync(process.execPath, [path('node_modules/typescript/bin/tsc')], {
  cwd: path(''),
  stdio: ['ignore', 2, 2],
});
if (compiler.status !== 0) process.exit(1);
chmodSync(path('dist/server/cli/main.js'), 0o755);

// From the compiled files, because those are what the "browser" field of package.json swaps.
const page = 'server/explorer/page';
buildSync({
  entryPoints: [path(`dist/${page}/main.js`)],
  outfile: path('dist/explorer/script.js'),
  bundle: true,
  minify: true,
  format: 'esm',
});
rmSync(path(`dist/${page}`), { recursive: true });
for (const name of ['index.html', 'style.css', 'icon.svg']) {
  copyFileSync(path(`${page}/${name}`), path(`dist/explorer/${name}`));
}
