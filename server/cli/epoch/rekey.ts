import { join } from 'node:path';
import type { Command } from 'commander';
import { fetchLinks } from '../../../sdk/fetch-links.js';
import { PRIVATE_FOLDER, PUBLIC_FILE } from '../../node/files.js';
import { generateKey } from '../../node/keys.js';
import { CALL_TIMEOUT_MS } from '../../operator/epochs/call-members.js';
import { createTogether } from '../../operator/new-files.js';
import { jsonOption } from '../flags/options.js';
import { addSettingFlags, type SettingFlags, settingsOf } from '../flags/settings.js';
import { print } from '../output/stdout.js';
import { printJson, shellWord } from '../output/terminal.js';

async function run(folder: string, flags: SettingFlags & { out: string; json?: boolean }): Promise<void> {
  const { settings } = await settingsOf(folder, flags);
  const { memberIn, readMembership } = await import('../../node/identity.js');
  const membership = readMembership(settings);
  const { epochs, keyring } = membership;
  await fetchLinks(epochs, CALL_TIMEOUT_MS);
  const { name, api, peer, key: oldKey } = memberIn(membership, settings);
  const key = generateKey();
  const keyFile = join(keyring.folder, `key-${key.publicKey.slice(0, 8)}.json`);
  const replica = epochs.numberOf(oldKey);
  await createTogether(
    (files) => {
      files.folder(keyring.folder, PRIVATE_FOLDER);
      files.key(keyFile, key);
      files.json(flags.out, { name, key: key.publicKey, api, peer }, PUBLIC_FILE);
    },
    () => {
      if (flags.json) return printJson({ publicKey: key.publicKey, keyFile, memberFile: flags.out, replica });
      print(`Wrote the next key to ${keyFile}. The replica holds both keys, and need not restart.`);
      print(`Next: phalanx epoch plan --remove ${replica} --add ${shellWord(flags.out)}`);
      print(
        `Once that has taken effect, erase the old key: mv ${shellWord(keyFile)} ${shellWord(settings.key)}`,
      );
    },
  );
}

export function registerRekey(epoch: Command): void {
  const command = epoch
    .command('rekey')
    .description('make the next key of a replica that keeps its machine and its database')
    .argument('<folder>', "the replica's folder")
    .option('--out <file>', 'the member file to write', 'member.json');
  addSettingFlags(command, ['cluster']).addOption(jsonOption()).action(run);
}
