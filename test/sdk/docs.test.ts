import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { scratchFolder } from '../support/basics.js';
import { startCluster } from '../support/cluster.js';

const root = fileURLToPath(new URL('../..', import.meta.url));

test('the snippets of docs/sdk.md print what their comments say, and the process exits after close', async () => {
  const net = await startCluster({ application: 'kv' });
  onTestFinished(() => net.close());
  // A replica that is down leaves the client redialling, which must not keep the process alive either.
  await net.stop(3);
  const page = readFileSync(join(root, 'docs/sdk.md'), 'utf8');
  const program = [...page.matchAll(/^```js\n(.*?)^```/gms)].map(([, code]) => code).join('\n');
  const promised = [...program.matchAll(/console\.log\(.*; \/\/ (.*)/g)].map(([, line]) => line);
  expect(promised.length).toBeGreaterThan(4);

  const cwd = scratchFolder();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(root, join(cwd, 'node_modules/phalanx-bft'), 'junction');
  cpSync(net.clusterFile, join(cwd, '.phalanx/cluster.json'));
  writeFileSync(join(cwd, 'snippets.mjs'), program.replace('http://127.0.0.1:7400', net.urls[0]));
  const env = { ...process.env, FORCE_COLOR: '0' };
  const { stdout } = await promisify(execFile)(process.execPath, ['snippets.mjs'], { cwd, env });
  expect(stdout.trimEnd().split('\n')).toEqual(promised);
});
