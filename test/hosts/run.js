// Runs docs/operations.md on four hosts: makes them, runs scenario.js beside them, and takes them away.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Network } from './network.js';

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));

if (process.platform !== 'linux' || process.getuid() !== 0) {
  console.error('This test makes network namespaces, so it needs Linux and root.');
  process.exit(1);
}

// It only warns of a misspelt key, so any word from it is a failure.
const verify = ['-c', 'systemd-analyze verify "$0" 2>&1', path('../../deploy/phalanx.service')];
const complaints = String(execFileSync('sh', verify));
if (complaints) throw new Error(complaints);
console.log('systemd-analyze accepts the unit.');

const network = new Network(`phalanx${process.pid}`);
const folder = mkdtempSync(join(tmpdir(), 'phalanx-hosts-'));
try {
  network.create();
  const command = [
    'netns',
    'exec',
    network.hub,
    process.execPath,
    path('scenario.js'),
    network.prefix,
    folder,
  ];
  const scenario = spawn('ip', command, { stdio: 'inherit' });
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => scenario.kill());
  const [status] = await once(scenario, 'exit');
  process.exitCode = status ?? 1;
} finally {
  network.destroy();
  if (process.exitCode) console.error(`The hosts' files and logs are in ${folder}.`);
  else rmSync(folder, { recursive: true });
}
