import { existsSync, statSync } from 'node:fs';
import type { Command } from 'commander';
import { readClusterFile } from '../node/files.js';
import { jsonOption } from './flags/options.js';
import { addSettingFlags, type SettingFlags, settingsOf } from './flags/settings.js';
import { countVersions, printStart } from './output/describe-copy.js';
import { print } from './output/stdout.js';
import { formatCount, printJson, printWarning } from './output/terminal.js';

async function run(folder: string, file: string, flags: SettingFlags & { json?: boolean }): Promise<void> {
  const { settings } = await settingsOf(folder, flags);
  const { backUp } = await import('../operator/backup.js');
  const cluster = existsSync(settings.cluster) ? readClusterFile(settings.cluster) : undefined;
  const { oldest, position, versions, warnings } = await backUp(settings.database, file, cluster);
  const bytes = statSync(file).size;
  for (const warning of warnings) printWarning(warning);
  if (flags.json) return printJson({ file, oldest, position, bytes, versions });
  print(
    `Wrote ${file}: ${formatCount(bytes)} bytes, up to position ${position}. The replica's key is not in it.`,
  );
  printStart(oldest);
  if (versions.length > 0) print(`It holds ${countVersions(versions)}.`);
}

export function register(program: Command): void {
  const command = program
    .command('backup')
    .description("make a consistent copy of a replica's database, also while it runs")
    .argument('<folder>', "the replica's folder")
    .argument('<file>', 'the copy to write');
  addSettingFlags(command, []).addOption(jsonOption()).action(run);
}
