// Four operators, each with a host and a folder, who type what docs/operations.md says.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { appendFileSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { addressOf, HOSTS } from './network.js';

const guide = readFileSync(new URL('../../docs/operations.md', import.meta.url), 'utf8');
const blocks = [...guide.matchAll(/<!-- step: (\S+) -->\n```sh\n(.*?)```/gs)];
const steps = new Map(blocks.map(([, name, script]) => [name, script]));
export const untriedSteps = new Set(steps.keys());

function step(name) {
  assert(steps.has(name), `the guide has no step named ${name}`);
  untriedSteps.delete(name);
  return steps.get(name);
}

const running = new Set();
process.on('SIGTERM', () => process.exit(1)).on('SIGINT', () => process.exit(1));
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});

class Operator {
  constructor(name, host, network, root) {
    this.name = name;
    this.prefix = network.on(host);
    this.home = join(root, name);
    this.env = { PATH: `${join(root, 'bin')}:${process.env.PATH}`, NAME: name, HOST: addressOf(host) };
    mkdirSync(this.home);
  }

  spawn(script) {
    const [command, ...args] = this.prefix;
    const child = spawn(command, [...args, 'sh', '-ec', script], { cwd: this.home, env: this.env });
    running.add(child);
    const run = { child, output: '' };
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (data) => {
        run.output += data;
        appendFileSync(`${this.home}.log`, data);
      });
    }
    run.ended = new Promise((resolve) => child.once('close', resolve)).finally(() => running.delete(child));
    return run;
  }

  /** Resolves with the output, which a failure shows. */
  async sh(script, expectedStatus = 0) {
    const run = this.spawn(script);
    assert.equal(await run.ended, expectedStatus, `${this.name}: ${script}\n${run.output}`);
    return run.output;
  }

  follow(name) {
    return this.sh(step(name));
  }

  start(name = 'start') {
    this.replica = this.spawn(`exec ${step(name)}`);
  }

  async stop() {
    this.replica.child.kill('SIGTERM');
    assert.equal(await this.replica.ended, 0, this.replica.output);
  }
}

export function createOperators(network, root) {
  mkdirSync(join(root, 'bin'));
  symlinkSync(
    fileURLToPath(new URL('../../dist/server/cli/main.js', import.meta.url)),
    join(root, 'bin/phalanx'),
  );
  return HOSTS.map(
    (host) => new Operator(['acme', 'globex', 'initech', 'umbrella'][host], host, network, root),
  );
}
