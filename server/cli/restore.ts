import type { Command } from 'commander';
import { jsonOption } from './flags/options.js';
import { addSettingFlags, type SettingFlags, settingsOf } from './flags/settings.js';
import { countVersions, printStart } from './output/describe-copy.js';
import { print } from './output/stdout.js';
import { printJson } from './output/terminal.js';

async function run(folder: string, file: string, flags: SettingFlags & { json?: boolean }): Promise<void> {
  const { settings } = await settingsOf(folder, flags);
  const { readMembership } = await import('../node/identity.js');
  const { restore } = await import('../operator/backup.js');
  await (await import('../operator/own-links.js')).saveLinksToOwnKey(settings);
  const { oldest, position, versions, replaced } = await restore(
    file,
    settings.database,
    readMembership(settings),
  );
  if (flags.json) return printJson({ database: settings.database, oldest, position, versions, replaced });
  print(`Restored ${settings.database} up to position ${position}.`);
  printStart(oldest);
  if (versions.length > 0) print(`Put back ${countVersions(versions)}.`);
  if (replaced) print(`The database that was there is now ${replaced}.`);
  print('When it next starts, the replica recovers the rest from its peers.');
}

export function register(program: Command): void {
  const command = program
    .command('restore')
    .description("put a backup in the place of a stopped replica's database")
    .argument('<folder>', "the replica's folder")
    .argument('<file>', 'a file that "phalanx backup" wrote');
  addSettingFlags(command, ['cluster']).addOption(jsonOption()).action(run);
}
