// The long trials on real processes. Times are printed and not judged, as they depend on the machine.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { DATABASE_FILE } from '../../server/node/folder.js';
import { Traffic } from '../resilience/traffic.js';

const LONG = { timeout: 1_800_000 };

async function timed(what, action) {
  const startMs = performance.now();
  await action();
  console.log(`${what}: ${Math.round(performance.now() - startMs)} ms`);
}

test('100 times kill -9 under load loses and repeats nothing', LONG, async () => {
  const traffic = await Traffic.start();
  traffic.keepBusy();
  await traffic.killRepeatedly(100, 2);
  await traffic.expectNothingLost();
  console.log(`${traffic.answers.size} commands were answered`);
});

test.each(['under load', 'with no new traffic'])(
  'a replica paused for 10,000 commands catches up %s',
  LONG,
  async (when) => {
    const traffic = await Traffic.start();
    const { child } = traffic.net.processes[1];
    child.kill('SIGSTOP');
    await traffic.submitMany(10_000);
    // Long enough for its links to be dropped, so that it cannot just read what was sent to it.
    await sleep(8000);
    if (when === 'under load') traffic.keepBusy();
    child.kill('SIGCONT');
    await timed(`Catching up ${when}`, async () => {
      await traffic.caughtUp(1, 10_000);
      await traffic.caughtUp(1);
    });
    await traffic.expectNothingLost();
  },
);

test.each(['SIGKILL', 'SIGSTOP'])(
  'commits resume after two replicas were out for a minute by %s',
  LONG,
  async (signal) => {
    const traffic = await Traffic.start();
    const { net } = traffic;
    traffic.keepBusy();
    await traffic.progress();
    for (const replica of [0, 1]) net.processes[replica].child.kill(signal);
    await sleep(5000);
    const answered = traffic.answers.size;
    await sleep(55_000);
    expect(traffic.answers.size).toBe(answered);
    await timed(`Resuming after ${signal}`, async () => {
      if (signal === 'SIGSTOP') net.processes[1].child.kill('SIGCONT');
      else await net.start(1);
      await traffic.progress();
    });
    await traffic.expectNothingLost([1, 2, 3]);
  },
);

test('an idle cluster writes nothing', LONG, async () => {
  const traffic = await Traffic.start();
  const { net } = traffic;
  await traffic.submitMany(100);
  await traffic.expectNothingLost();
  await sleep(3000);
  const written = () =>
    net.urls.map((_, replica) => statSync(join(net.folder(replica), `${DATABASE_FILE}-wal`)).mtimeMs);
  const cpuMs = () =>
    Number(readFileSync(`/proc/${net.processes[0].child.pid}/schedstat`, 'utf8').split(' ')[0]) / 1e6;
  const [before, cpuBeforeMs] = [written(), cpuMs()];
  await sleep(20_000);
  expect(written()).toEqual(before);
  console.log(`An idle replica's main thread uses ${((cpuMs() - cpuBeforeMs) / 200).toFixed(2)}% of a core`);
});

// Mounting a small disk takes root.
test.runIf(process.getuid?.() === 0)(
  'a full disk stops the replica, and it goes on once there is room',
  LONG,
  async () => {
    const traffic = await Traffic.start({ only: [0, 1, 2] });
    const { net } = traffic;
    const disk = join(net.directory, 'small-disk');
    mkdirSync(disk);
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=2m', 'tmpfs', disk]);
    onTestFinished(() => execFileSync('umount', ['--lazy', disk]));
    const flags = ['--set', `database=${join(disk, DATABASE_FILE)}`];
    const run = await net.start(3, flags);
    while (run.running) await traffic.submit('.'.repeat(50_000));
    expect(await run.ended).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/the disk that holds .* is full/),
    });

    execFileSync('mount', ['-o', 'remount,size=200m', disk]);
    await net.start(3, flags);
    await traffic.submitMany(10);
    await traffic.expectNothingLost();
  },
);
