import { readFileSync } from 'node:fs';

const POLL_MS = 250;

/** The parent, and on Linux the parent's parent too if a shell stands between npx and this process. */
function launchers(): string {
  const { ppid } = process;
  try {
    if (readFileSync(`/proc/${ppid}/cmdline`, 'utf8').split('\0')[1] !== '-c') return `${ppid}`;
    return `${ppid} ${/^PPid:\s*(\d+)/m.exec(readFileSync(`/proc/${ppid}/status`, 'utf8'))?.[1]}`;
  } catch {
    return `${ppid}`;
  }
}

/** A signal to `npx phalanx` reaches at most the shell below npx. So take the end of either for a SIGTERM. */
export function stopWithNpx(): void {
  const { npm_lifecycle_event: event, npm_lifecycle_script: script = '' } = process.env;
  // Whatever else npx runs hands these variables down, and may well mean a replica to outlive it.
  if (event !== 'npx' || !/^["']?phalanx["']?$/.test(script)) return;
  const atStart = launchers();
  const watch = setInterval(() => {
    if (launchers() === atStart) return;
    clearInterval(watch);
    process.kill(process.pid, 'SIGTERM');
  }, POLL_MS).unref();
}
