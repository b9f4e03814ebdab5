import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

/** The built SDK as a browser gets it. A Node built-in fails the build. */
export async function bundleSdk(
  name = 'phalanx-bft/sdk',
  resolveDir = fileURLToPath(new URL('../..', import.meta.url)),
) {
  const { outputFiles } = await build({
    stdin: { contents: `export * from '${name}';`, resolveDir },
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    write: false,
  });
  return outputFiles[0].text;
}
