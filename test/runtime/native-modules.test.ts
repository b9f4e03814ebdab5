import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runCli } from '../support/cli.js';
import { writeCluster } from '../support/cluster.js';
import { copyCheckout, plantForeignSqlite, SQLITE_BINARY } from './checkout.js';

const remove = (path) => (root) => rmSync(join(root, path), { recursive: true });
const runIn = (root, args) => runCli(args, { cwd: root, main: join(root, 'dist/server/cli/main.js') });

/** Each command, with arguments that get past the parser. */
const COMMANDS = {
  sqlite: [
    'dev',
    'start folder',
    'backup folder file',
    'restore folder file',
    'compact folder',
    'audit',
    'epoch status',
    'restart apply file',
    'app check file',
    'race',
    'bench',
  ],
  sodium: ['init --dir made', 'keygen', 'assemble a b c d', 'submit text', 'proxy'],
  neither: [
    'inspect',
    'address 0',
    'tail',
    'verify file',
    'explain 1',
    'status',
    'replay file',
    'simulate --replicas 0',
  ],
};

test('the table has every command', async () => {
  const listed = [...(await runCli(['--help'])).stdout.matchAll(/^ {2}(?!help )(\w+) /gm)].map(
    ([, name]) => name,
  );
  const names = Object.values(COMMANDS).flatMap((lines) => lines.map((line) => line.split(' ')[0]));
  expect(names.sort()).toEqual(listed.sort());
});

test.each([
  ['better-sqlite3', 'was built for another version of Node', plantForeignSqlite, COMMANDS.sqlite],
  [
    'sodium-native',
    'is missing',
    remove('node_modules/sodium-native/prebuilds'),
    [...COMMANDS.sqlite, ...COMMANDS.sodium],
  ],
])(
  'when %s %s, every command gives the remedy, and those that need it stop',
  async (name, reason, damage, needy) => {
    const root = copyCheckout();
    damage(root);
    for (const line of Object.values(COMMANDS).flat()) {
      const { status, stderr } = await runIn(root, line.split(' '));
      const [opening, between] = needy.includes(line) ? ['error', '\n'] : ['warning', '. '];
      expect(stderr, line).toMatch(
        new RegExp(
          `^${opening}: the native module ${name} ${reason}.*${between}Run "npm run build" in ${root}`,
        ),
      );
      expect(stderr, line).not.toMatch(/^\s+at |not expected/m);
      if (needy.includes(line)) expect([status, stderr.trim().split('\n').length], line).toEqual([1, 2]);
    }
  },
);

test.each([
  ['is missing', remove(SQLITE_BINARY), 'Run "npm rebuild better-sqlite3" in'],
  ['is missing', remove('node_modules/better-sqlite3'), 'install it again'],
  [
    'does not load: ',
    (root) => writeFileSync(join(root, SQLITE_BINARY), ''),
    'Run "npm rebuild better-sqlite3" in',
  ],
])(
  'in an installed package whose SQLite %s, the remedy is for npm, and inspect works (%#)',
  async (reason, damage, remedy) => {
    const root = copyCheckout();
    remove('scripts')(root);
    damage(root);
    const { status, stderr } = await runIn(root, ['dev']);
    expect(status).toBe(1);
    expect(stderr).toMatch(
      new RegExp(`^error: the native module better-sqlite3 ${reason}.*\n.*${remedy}.*\n$`),
    );
    const files = await writeCluster();
    const inspected = await runIn(root, ['inspect', '--json', '--cluster', files.clusterFile]);
    await files.close();
    expect(inspected.status).toBe(0);
    expect(inspected.stdout).toContain(files.cluster.id);
  },
);
