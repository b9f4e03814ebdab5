// Compiles the SDK alone into sdk/dist/, for `npm pack ./sdk`.
import { execFileSync } from 'node:child_process';
import { copyFileSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('sdk/dist', { recursive: true, force: true });
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'sdk/tsconfig.pack.json'], {
  stdio: ['ignore', 2, 2],
});
copyFileSync('LICENSE', 'sdk/dist/LICENSE');
