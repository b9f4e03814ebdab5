// Bundles the simulator with the source, so that Node runs it directly and a bug can be planted on the way.
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** Loads a module of the tests. `bug` is [file, text, replacement], and the text must occur exactly once. */
export async function load(entry, bug = undefined) {
  // Two levels below the root, like server/storage/, so that migrations/ and the packages are found.
  mkdirSync(join(root, '.bundles'), { recursive: true });
  const folder = mkdtempSync(join(root, '.bundles', 'run-'));
  const outfile = join(folder, 'simulator.mjs');
  try {
    await build({
      entryPoints: [join(root, entry)],
      outfile,
      bundle: true,
      platform: 'node',
      format: 'esm',
      packages: 'external',
      plugins: bug ? [plant(bug)] : [],
    });
    return await import(outfile);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

function plant([file, text, replacement]) {
  const target = join(root, file);
  const parts = readFileSync(target, 'utf8').split(text);
  if (parts.length !== 2)
    throw new Error(`${file} has "${text}" ${parts.length - 1} times, so the bug has no place`);
  const onLoad = ({ path }) =>
    path === target ? { contents: parts.join(replacement), loader: 'ts' } : undefined;
  return { name: 'plant', setup: (bundler) => bundler.onLoad({ filter: /\.ts$/ }, onLoad) };
}
