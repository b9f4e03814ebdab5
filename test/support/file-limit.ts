import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { MAIN } from './cli.js';

/** Runs `phalanx ...args` so that no file can grow past so many blocks of 512 bytes, as on a disk that fills up. */
export async function runWithFileLimit(blocks, args, { stdoutFile, cwd } = {}) {
  const stdout = stdoutFile ? openSync(stdoutFile, 'w') : 'ignore';
  const shell = ['-c', `ulimit -f ${blocks} && exec "$@"`, 'sh', process.execPath, MAIN, ...args.map(String)];
  const child = spawn('sh', shell, { cwd, stdio: ['ignore', stdout, 'pipe'] });
  if (stdoutFile) closeSync(stdout);
  const [[status], chunks] = await Promise.all([once(child, 'close'), child.stderr.toArray()]);
  return { status, stderr: chunks.join('') };
}
