// Runs a command that ends, with all that it has started, when its caller does, even by SIGKILL.
// A compiler that was left behind would write into the next install.
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const SELF = fileURLToPath(import.meta.url);
const HAS_GROUPS = process.platform !== 'win32';

/** `options` are those of spawn. Output goes to standard error. Resolves with whether the command succeeded. */
export async function runTethered(file, args, options = {}) {
  const keeper = fork(SELF, [file, ...args], {
    ...options,
    detached: HAS_GROUPS,
    stdio: ['ignore', 2, 2, 'ipc'],
  });
  return (await once(keeper, 'exit'))[0] === 0;
}

/** The keeper leads a process group of its own, and ends the group when the channel to its caller closes. */
function keep(file, ...args) {
  const end = () => process.kill(HAS_GROUPS ? -process.pid : process.pid, 'SIGKILL');
  process.on('disconnect', end);
  if (!process.connected) end();
  // On Windows npm is a batch file, which only a shell can run.
  spawn(file, args, { stdio: 'inherit', shell: !HAS_GROUPS && file === 'npm' })
    .on('exit', (status) => process.exit(status ?? 1))
    .on('error', (error) => {
      console.error(`Cannot run ${file}: ${error.message}`);
      process.exit(1);
    });
}

if (process.argv[1] === SELF && process.send) keep(...process.argv.slice(2));
