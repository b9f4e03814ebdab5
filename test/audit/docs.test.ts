import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { MAIN } from '../support/cli.js';
import { startCluster } from '../support/cluster.js';

test('the commands of docs/verification.md run as written', async () => {
  const net = await startCluster();
  onTestFinished(net.close);
  await fetch(`${net.urls[0]}/v1/requests`, { method: 'POST', body: 'hello' });
  const page = readFileSync(new URL('../../docs/verification.md', import.meta.url), 'utf8');
  const commands = Array.from(page.matchAll(/```sh\r?\n(.*?)```/gs), ([, code]) => code).join('');
  const script = `phalanx() { "$NODE" "$MAIN" "$@"; }\n${commands.replaceAll('localhost:7400', net.urls[0])}`;
  const env = { ...process.env, NODE: process.execPath, MAIN, PHALANX_CLUSTER: net.clusterFile };
  const { stdout } = await promisify(execFile)('sh', ['-ec', script], { cwd: net.directory, env });
  expect(stdout).toMatch(/is valid.*is valid.*requests.*Verified: all 1 .*normal.*normal/s);
});
