// Measures the longest that a client waits while the epoch changes under load, with real processes.
// Run it after a build, on a quiet machine: node scripts/measure-pause.js [requests a second]
import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { connect } from '../dist/sdk/index.js';
import { clusterFileIn, replicaFolderIn } from '../dist/server/node/folder.js';
import { withLocalCluster } from './local-cluster.js';

const MAIN = fileURLToPath(new URL('../dist/server/cli/main.js', import.meta.url));
const RATE = Number(process.argv[2] ?? 60_000);
const BATCH = 200;
const NEWCOMER = ['--api', 'http://127.0.0.1:27400', '--peer', 'wss://127.0.0.1:27500'];

await withLocalCluster({}, async ({ cluster }, folder) => {
  const run = (...args) => promisify(execFile)(process.execPath, [MAIN, ...args], { cwd: folder });
  const file = ['--cluster', clusterFileIn(folder)];
  const clients = await Promise.all([0, 1, 2, 3].map(() => connect({ cluster, requestsPerCommand: BATCH })));
  const request = randomBytes(128);
  let [worstMs, isLoading] = [0, false];

  async function load() {
    const pending = [];
    for (let sent = 0, startMs = performance.now(); isLoading; await sleep(2)) {
      for (; sent * BATCH < ((performance.now() - startMs) * RATE) / 1000; sent++) {
        const [client, sentMs] = [clients[sent % clients.length], performance.now()];
        const last = Array.from({ length: BATCH }, () => client.submit(request)).at(-1);
        pending.push(last.then(() => (worstMs = Math.max(worstMs, performance.now() - sentMs))));
      }
    }
    await Promise.all(pending);
  }

  /** The plan is signed, and its members are ready, before the load starts. */
  async function measure(name, change = undefined) {
    const children = [];
    if (change) {
      await run('epoch', 'plan', ...file, ...change);
      for (const replica of [0, 1, 2])
        await run('epoch', 'sign', replicaFolderIn(folder, replica), 'plan.json');
      if (change.includes('--add')) {
        const args = [MAIN, 'start', join(folder, 'new'), '--join', join(folder, 'plan.json')];
        children.push(spawn(process.execPath, args, { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] }));
      }
      const isReady = async () =>
        JSON.parse((await run('epoch', 'status', '--json', ...file)).stdout).plans[0].awaited.length === 0;
      for (let tries = 0; tries < 120 && !(await isReady()); tries++) await sleep(1000);
    }
    isLoading = true;
    const loading = load();
    await sleep(5000);
    worstMs = 0;
    if (change) await run('epoch', 'apply', 'plan.json', '--timeout', '60', ...file);
    await sleep(2000);
    isLoading = false;
    await loading;
    console.log(`${name}: the longest wait was ${Math.round(worstMs)} ms`);
    for (const child of children) child.kill('SIGKILL');
  }

  await measure('Warm-up');
  await measure('No change');
  await measure('A term', ['--strategy', 'anchor']);
  await run('keygen', '--dir', 'new', ...NEWCOMER);
  await measure('One member', ['--remove', '3', '--add', 'new/member.json']);
  await Promise.all(clients.map((client) => client.close()));
});
