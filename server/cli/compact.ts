import type { Command } from 'commander';
import { jsonOption } from './flags/options.js';
import { addSettingFlags, type SettingFlags, settingsOf } from './flags/settings.js';
import { print } from './output/stdout.js';
import { formatCount, printJson } from './output/terminal.js';

async function run(folder: string, flags: SettingFlags & { json?: boolean }): Promise<void> {
  const { database } = (await settingsOf(folder, flags)).settings;
  const { compact } = await import('../storage/compact.js');
  const { bytesBefore, bytesAfter } = compact(database);
  if (flags.json) return printJson({ database, bytesBefore, bytesAfter });
  print(`Compacted ${database} from ${formatCount(bytesBefore)} to ${formatCount(bytesAfter)} bytes.`);
}

export function register(program: Command): void {
  const command = program
    .command('compact')
    .description("shrink a stopped replica's database to what it holds")
    .argument('<folder>', "the replica's folder");
  addSettingFlags(command, []).addOption(jsonOption()).action(run);
}
