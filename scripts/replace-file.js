import { copyFileSync, mkdirSync, renameSync } from 'node:fs';
import { dirname } from 'node:path';

/** Copies a file so that a reader, or a process that has the old one loaded, never meets half of it. */
export function replaceFile(source, target) {
  const draft = `${target}.${process.pid}.draft`;
  mkdirSync(dirname(target), { recursive: true });
  copyFileSync(source, draft);
  renameSync(draft, target);
}

/** Whether a name is that of a draft, NAME.PID.draft, which no other running process is writing. */
export function isAbandoned(name) {
  const pid = Number(/\.(\d+)\.draft$/.exec(name)?.[1]);
  if (!pid) return false;
  try {
    process.kill(pid, 0);
    return pid === process.pid;
  } catch (error) {
    return error.code === 'ESRCH';
  }
}
