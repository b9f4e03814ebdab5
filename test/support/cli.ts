// Runs the built command line. `npm test` builds first; by hand, run `npm run build`.
import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { until } from './basics.js';

export const MAIN = fileURLToPath(new URL('../../dist/server/cli/main.js', import.meta.url));

/**
 * Starts `phalanx ...args`. `stdout` and `stderr` grow as it runs, and `ended` resolves with
 * { status, signal, stdout, stderr }. Options are `input`, `env`, `main` (another build's) and those of spawn.
 */
export function spawnCli(args, { input = '', env = {}, main = MAIN, ...options } = {}) {
  const child = spawn(process.execPath, [main, ...args.map(String)], {
    // With an IPC channel, a replica ends when the test process does.
    stdio: args[0] === 'start' || args[0] === 'dev' ? ['pipe', 'pipe', 'pipe', 'ipc'] : 'pipe',
    env: { ...process.env, ...env },
    ...options,
  });
  const run = { child, stdout: '', stderr: '', running: true, ended: undefined };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      run[name] += text;
    });
  }
  child.stdin.on('error', () => {}).end(input);
  run.ended = new Promise((resolve) => {
    child.once('close', (status, signal) => {
      run.running = false;
      resolve({ status, signal, stdout: run.stdout, stderr: run.stderr });
    });
  });
  return run;
}

export const runCli = (args, options = {}) => spawnCli(args, options).ended;

/** Runs `phalanx dev ...args` as long as the running test. Resolves once the cluster is up, or `dev` has ended. */
export async function spawnDev(args, options = {}) {
  const run = spawnCli(['dev', ...args], options);
  onTestFinished(async () => {
    run.child.kill();
    await run.ended;
  });
  await until(() => !run.running || run.stdout.includes('Ctrl-C'));
  return run;
}
