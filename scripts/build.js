// Compiles sdk/ and server/ into dist/.
import { spawnSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const path = (relative) => fileURLToPath(new URL(`../${relative}`, import.meta.url));

console.error('Building Phalanx.');
rmSync(path('dist'), { recursive: true, force: true });
const compiler = spawnSync(process.execPath, [path('node_modules/typescript/bin/tsc')], {
  cwd: path(''),
  stdio: ['ignore', 2, 2],
});
if (compiler.status !== 0) process.exit(1);
chmodSync(path('dist/server/cli/main.js'), 0o755);
