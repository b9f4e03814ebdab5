import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DATABASE_FILE } from '../../server/node/folder.js';
import { scratchFolder, until } from '../support/basics.js';
import { Traffic } from './traffic.js';

const removeDatabase = (folder) => {
  for (const suffix of ['', '-wal', '-shm']) rmSync(join(folder, DATABASE_FILE + suffix), { force: true });
};

test('kill -9 under load loses and repeats nothing', async () => {
  const traffic = await Traffic.start();
  traffic.keepBusy();
  await traffic.killRepeatedly(4, 1);
  await traffic.expectNothingLost();
});

test.each(['a wiped disk', 'an old backup'])(
  'with %s a replica stops, and with --recover its chain goes on',
  async (loss) => {
    const traffic = await Traffic.start();
    const { net } = traffic;
    const [folder, backup] = [net.folder(2), scratchFolder()];
    await traffic.submitMany(20, 2);
    await net.kill(2);
    cpSync(folder, backup, { recursive: true });
    await net.start(2);
    const chainLength = async (replica) => (await net.status(replica)).logs[2];
    const growChain = async () => {
      const before = await chainLength(2);
      traffic.keepBusy(2);
      await until(async () => (await chainLength(0)) > before + 3);
      await traffic.rest();
    };
    await growChain();

    await net.kill(2);
    removeDatabase(folder);
    if (loss === 'an old backup') cpSync(backup, folder, { recursive: true });
    await net.start(2).catch(() => {});
    const { status, stderr } = await net.processes[2].ended;
    expect([status, stderr]).toEqual([1, expect.stringMatching(/lost or restored.*--recover/s)]);

    await net.start(2, ['--recover']);
    await until(async () => !(await net.status(2)).recovering);
    await growChain();
    await until(async () => !(await net.status(2)).abstaining);
    traffic.keepBusy(2);
    await traffic.progress();
    // No quorum is left without its votes.
    await net.kill(0);
    await traffic.progress();
    await traffic.expectNothingLost([1, 2, 3]);
  },
);
