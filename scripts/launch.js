// Installs, builds, and then runs a program in this process: node scripts/launch.js PROGRAM [ARGUMENTS]
// npm signals only its own child. So all steps share this process, and package.json has the shell `exec` it.
import { resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { runTethered } from './tether.js';

// npm cannot pass on SIGKILL, and does not pass on SIGHUP. Once it is gone, this process has another parent.
const parent = process.ppid;
const watch = setInterval(() => {
  if (process.ppid === parent) return;
  clearInterval(watch);
  process.kill(process.pid, 'SIGTERM');
}, 250).unref();

for (const step of ['install.js', 'build.js']) {
  if (!(await runTethered(process.execPath, [fileURLToPath(new URL(step, import.meta.url))])))
    process.exit(1);
}
process.argv.splice(1, 2, resolve(process.argv[2]));
await import(pathToFileURL(process.argv[1]).href);
