import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { freePort, scratchFolder } from '../support/basics.js';

test('another process is not given a block that this one has, though nothing runs on it', async () => {
  const outfile = join(scratchFolder(), 'ports.mjs');
  buildSync({
    entryPoints: ['test/support/ports.ts'],
    outfile,
    bundle: true,
    format: 'esm',
    platform: 'node',
  });
  const port = await freePort();
  const script = `import(process.argv[1]).then(({ freePort }) => freePort(4, [${port}]))`;
  await expect(promisify(execFile)(process.execPath, ['-e', script, outfile])).rejects.toThrow(
    'every block of test ports is in use',
  );
});

test('a cluster that would reach into the next block is refused', async () => {
  await expect(freePort(20)).rejects.toThrow('at most 19 replicas');
});
