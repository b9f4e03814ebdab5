// Runs the shell commands of a docs page as they are written. A block follows a line `<!-- step: NAME -->`.
//
//   const guide = guideOf('docs/change-members.md', folder);
//   await guide.run('plan');                              // must succeed; resolves with { stdout, stderr }
//   await guide.run('sign', { replica: 'replica-1' });    // with whole words replaced, for each operator
//   const newcomer = guide.spawn('join');                 // runs until it ends, or the test does
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, onTestFinished } from 'vitest';
import { MAIN } from './cli.js';

export function guideOf(page, cwd, env = {}) {
  const text = readFileSync(new URL(`../../${page}`, import.meta.url), 'utf8');
  const steps = new Map(
    [...text.matchAll(/<!-- step: (\S+) -->\n *```sh\n(.*?)```/gs)].map(([, name, script]) => [name, script]),
  );

  function start(name, words = {}) {
    expect([...steps.keys()]).toContain(name);
    const script = steps.get(name).replace(/[^\s/]+:\/\/\S+|[^\s/]+/g, (word) => words[word] ?? word);
    const prelude = 'phalanx() { "$GUIDE_NODE" "$GUIDE_MAIN" "$@"; }\n';
    const child = spawn('bash', ['-ec', prelude + script], {
      cwd,
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { ...process.env, ...env, GUIDE_NODE: process.execPath, GUIDE_MAIN: MAIN },
    });
    const run = { stdout: '', stderr: '', running: true };
    for (const stream of ['stdout', 'stderr'])
      child[stream].setEncoding('utf8').on('data', (chunk) => (run[stream] += chunk));
    run.ended = new Promise((resolve) =>
      child.once('close', (status) => {
        run.running = false;
        resolve({ status, stdout: run.stdout, stderr: run.stderr });
      }),
    );
    /** Ends the shell and what it started. */
    run.kill = (signal = 'SIGKILL') => {
      try {
        if (run.running) process.kill(-child.pid, signal);
      } catch (error) {
        if (error.code !== 'ESRCH') throw error;
      }
      return run.ended;
    };
    onTestFinished(() => run.kill());
    return run;
  }

  return {
    spawn: start,
    async run(name, words = {}) {
      const ended = await start(name, words).ended;
      expect(ended.status, `${name}: ${ended.stderr}${ended.stdout}`).toBe(0);
      return ended;
    },
  };
}
