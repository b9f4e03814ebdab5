import { execSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { freePort, scratchFolder, until } from '../support/basics.js';
import { runCli, spawnDev } from '../support/cli.js';

async function dev(args) {
  // A group of its own, so that the test can signal all of it as a terminal does.
  const run = await spawnDev(args, { detached: true });
  return Object.assign(run, { pids: [...run.stdout.matchAll(/pid (\d+)/g)].map(([, pid]) => Number(pid)) });
}

function isAlive(pid) {
  try {
    process.kill(pid, 0);
    // An orphan stays a zombie where nothing reaps it, as in many containers.
    return !(existsSync('/proc/self') && /\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8')));
  } catch {
    return false;
  }
}

const paste = ({ stdout }) => JSON.parse(execSync(`${/curl .*/.exec(stdout)[0]} --silent --noproxy '*'`));

test('dev runs quietly, stops on Ctrl-C, resumes on other ports, outlives a replica, and takes the rest with it', async () => {
  const directory = scratchFolder();
  const first = await dev(['--dir', directory, '--port', await freePort(), '--app', 'kv']);
  expect(first.pids).toHaveLength(4);
  expect(paste(first).position).toBe(1);
  const clusterFile = readFileSync(join(directory, 'cluster.json'), 'utf8');
  expect((await runCli(['dev', '--dir', directory, '--port', await freePort()])).stderr).toContain(
    'in use by another',
  );
  expect(readFileSync(join(directory, 'cluster.json'), 'utf8')).toBe(clusterFile);
  process.kill(-first.child.pid, 'SIGINT');
  expect(await first.ended).toMatchObject({ status: 0, stderr: '' });
  expect(first.pids.filter(isAlive)).toEqual([]);

  expect(await runCli(['dev', '--dir', directory, '--replicas', 5])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('was made with --replicas 4, not 5'),
  });

  const port = await freePort();
  const second = await dev(['--dir', directory, '--port', port]);
  expect(second.stdout).toMatch(new RegExp(`^Resumed.*127.0.0.1:${port}`, 's'));
  process.kill(second.pids[3], 'SIGKILL');
  await until(() => second.stderr.includes('replica 3: ended (SIGKILL)'));
  expect(paste(second).position).toBe(2);
  second.child.kill('SIGKILL');
  await until(() => !second.pids.some(isAlive));
});

test('dev names a busy port, and writes nothing', async () => {
  const [directory, port] = [join(scratchFolder(), 'new'), await freePort()];
  const server = createServer().listen(port + 102, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  expect(await runCli(['dev', '--dir', directory, '--port', port])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(`port ${port + 102} is in use\n.*--port`),
  });
  expect(existsSync(directory)).toBe(false);
});

test('when one replica cannot start, dev says why and stops the others', async () => {
  const [directory, port] = [scratchFolder(), await freePort()];
  await runCli(['init', '--dir', directory, '--port', port]);
  writeFileSync(join(directory, 'replica-2', 'settings.json'), '{"logLevel": "loud"}');
  const run = await dev(['--dir', directory]);
  expect(await run.ended).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/replica 2: error: .*settings.json: logLevel: expected/),
  });
  expect(() => process.kill(-run.child.pid, 0)).toThrow('ESRCH');
});

test.each(['SIGTERM', 'SIGHUP'])(
  '%s stops dev and its replicas, whatever the application and an earlier start left behind',
  async (signal) => {
    const directory = scratchFolder();
    const app = join(directory, 'app.mjs');
    writeFileSync(
      app,
      "setInterval(() => console.log('x'.repeat(1e4)), 500); export default { name: 'loud', execute() {} };",
    );
    mkdirSync(join(directory, '.cluster.partial', 'replica-0'), { recursive: true });
    const run = await dev(['--dir', directory, '--port', await freePort(), '--app', app]);
    expect(run.pids).toHaveLength(4);
    run.child.stderr.destroy();
    run.child.kill(signal);
    expect(await run.ended).toMatchObject({ status: 0 });
    expect(run.pids.filter(isAlive)).toEqual([]);
    expect(readdirSync(directory).sort()).toEqual([
      'app.mjs',
      'cluster.json',
      ...[0, 1, 2, 3].map((i) => `replica-${i}`),
    ]);
  },
);
