import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freePort, scratchFolder, until } from '../support/basics.js';
import { runCli, spawnDev } from '../support/cli.js';
import { order, writeVersion } from './versions.js';

const lines = ({ stderr }) => stderr.split('\n').filter(Boolean);
const notice = (epoch) => expect.stringMatching(`^The application has changed: epoch ${epoch} runs "fees"`);

async function stop(run) {
  run.child.kill();
  expect((await run.ended).status).toBe(0);
}

test('dev follows the code, while it runs and between runs, until it is reset', {
  timeout: 300_000,
}, async () => {
  const cwd = scratchFolder();
  const file = writeVersion(cwd, '1');
  const [port, moved] = [await freePort(), await freePort()];
  const first = await spawnDev(['--port', port, '--app', 'app.mjs'], { cwd });
  expect(await order(`http://127.0.0.1:${port}`)).toBe(1);
  writeVersion(cwd, '10');
  await until(() => first.stderr.includes('epoch 1'));
  expect(await order(`http://127.0.0.1:${port}`)).toBe(11);
  writeVersion(cwd, '1 +');
  await until(() => first.stderr.includes('SyntaxError'));
  writeVersion(cwd, "1; throw new Error('at load')");
  await until(() => first.stderr.includes('at load'));
  expect(await order(`http://127.0.0.1:${port}`)).toBe(21);
  expect((await runCli(['dev', '--reset'], { cwd })).stderr).toContain('in use by another process');
  await stop(first);
  const fault = expect.stringMatching(/^warning: .*does not load.*epoch 1 goes on/);
  expect(lines(first)).toEqual([notice(1), fault, fault]);

  const broken = await spawnDev(['--app', 'app.mjs'], { cwd });
  expect(await order(`http://127.0.0.1:${port}`)).toBe(31);
  await stop(broken);
  expect(lines(broken)).toEqual([fault]);
  expect((await runCli(['dev', '--reset', '--port', port, '--app', file], { cwd })).stderr).toContain(
    'at load',
  );

  writeVersion(cwd, '100');
  const second = await spawnDev(['--port', moved], { cwd });
  expect(await order(`http://127.0.0.1:${moved}`)).toBe(131);
  expect((await runCli(['app', 'check', file], { cwd })).stdout).toContain('differs is at position 1 ');
  await stop(second);
  expect(lines(second)).toEqual([notice(2)]);

  const notes = ['notes', 'replica-1/notes', 'replica-2/applications/notes'].map((name) =>
    join(cwd, '.phalanx', name),
  );
  for (const path of notes) writeFileSync(path, 'mine');
  const fresh = await spawnDev(['--reset', '--port', port, '--app', file], { cwd });
  expect(fresh.stdout).toMatch(/^Created/);
  expect(await order(`http://127.0.0.1:${port}`)).toBe(100);
  expect(notes.map((path) => readFileSync(path, 'utf8'))).toEqual(['mine', 'mine', 'mine']);
});

test('dev --reset leaves a cluster of init alone', async () => {
  const directory = scratchFolder();
  await runCli(['init', '--dir', directory]);
  expect(await runCli(['dev', '--dir', directory, '--reset'])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('--reset leaves it alone'),
  });
  expect(existsSync(join(directory, 'replica-0/key.json'))).toBe(true);
});
