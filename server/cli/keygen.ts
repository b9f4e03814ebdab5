import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Command, Option } from 'commander';
import { parseDocument } from '../../sdk/protocol/documents.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { PUBLIC_FILE } from '../node/files.js';
import { KEY_FILE, MEMBER_FILE, SETTINGS_FILE } from '../node/folder.js';
import { checkDistinct, memberFileSchema } from '../operator/member-file.js';
import { parseHost } from './flags/cluster.js';
import { jsonOption } from './flags/options.js';
import { asUsage, UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { printJson, shellWord } from './output/terminal.js';

interface KeygenFlags {
  out: string;
  dir?: string;
  name?: string;
  api?: string;
  peer?: string;
  listen?: string;
  json?: boolean;
}

async function makeProposerKey({ out, json }: KeygenFlags): Promise<void> {
  const { generateKey } = await import('../node/keys.js');
  const { createTogether } = await import('../operator/new-files.js');
  const key = generateKey();
  await createTogether(
    (files) => files.key(out, key),
    () => {
      if (json) return printJson({ publicKey: key.publicKey, keyFile: out });
      print(`Wrote the secret key to ${out}. Use it with: phalanx submit --key ${shellWord(out)}`);
      print(`Public key: ${key.publicKey}`);
    },
  );
}

async function makeOperatorKey({ dir, name, api, peer, listen, json }: KeygenFlags): Promise<void> {
  if (!dir || !api || !peer) {
    throw new UsageError("an operator's key needs --dir, --api and --peer", {
      remedy:
        'For example: phalanx keygen --dir replica --api http://10.0.0.1:7400 --peer wss://10.0.0.1:7500',
    });
  }
  const { generateKey } = await import('../node/keys.js');
  const { createReplicaFolder } = await import('../operator/create-cluster.js');
  const { createTogether } = await import('../operator/new-files.js');
  const key = generateKey();
  const member = asUsage(() =>
    parseDocument(memberFileSchema, { name, key: key.publicKey, api, peer }, 'keygen'),
  );
  asUsage(() => checkDistinct([member], ['this replica']));
  const taken = [KEY_FILE, SETTINGS_FILE, MEMBER_FILE]
    .map((file) => join(dir, file))
    .find((path) => existsSync(path));
  if (taken) throw new PhalanxError('file-error', `${taken} exists already, and is left as it is`);

  const [keyFile, memberFile] = [join(dir, KEY_FILE), join(dir, MEMBER_FILE)];
  await createTogether(
    (files) => {
      createReplicaFolder(files, dir, key, listen ? { api: { host: listen }, peers: { host: listen } } : {});
      files.json(memberFile, member, PUBLIC_FILE);
    },
    () => {
      if (json) return printJson({ publicKey: key.publicKey, keyFile, memberFile });
      print(`Wrote the secret key to ${keyFile}. It never leaves this machine, except to a safe copy.`);
      print(`Public key: ${key.publicKey}`);
      print(`Send ${memberFile} to whoever runs "phalanx assemble", and put their cluster.json in ${dir}.`);
      print('To join a running cluster, send it to whoever runs "phalanx epoch plan" instead.');
    },
  );
}

function run(flags: KeygenFlags): Promise<void> {
  const isOperator = [flags.dir, flags.name, flags.api, flags.peer, flags.listen].some(
    (flag) => flag !== undefined,
  );
  return isOperator ? makeOperatorKey(flags) : makeProposerKey(flags);
}

export function register(program: Command): void {
  program
    .command('keygen')
    .description("make a proposer's key, or with --dir an operator's key and member file")
    .addOption(
      new Option('--out <file>', "where to write a proposer's key")
        .default('proposer-key.json')
        .conflicts(['dir', 'name', 'api', 'peer', 'listen']),
    )
    .option('--dir <folder>', "the new replica's folder")
    .option('--name <name>', 'a label for the replica')
    .option('--api <url>', 'where clients will reach it, such as http://10.0.0.1:7400')
    .option('--peer <url>', 'where other replicas will reach it, such as wss://10.0.0.1:7500')
    .option('--listen <host>', 'the address that it binds, such as 0.0.0.0 (default: loopback)', parseHost)
    .addOption(jsonOption())
    .action(run);
}
