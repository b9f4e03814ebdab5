import type { Command } from 'commander';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { PUBLIC_FILE } from '../node/files.js';
import { checkDistinct, readMemberFile } from '../operator/member-file.js';
import { addTermFlags, type TermFlags, termsOf, warnIfUnsealed } from './flags/cluster.js';
import { jsonOption } from './flags/options.js';
import { describeCluster } from './output/describe-cluster.js';
import { UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { printJson } from './output/terminal.js';

interface AssembleFlags extends TermFlags {
  out: string;
  json?: boolean;
}

async function run(files: string[], flags: AssembleFlags): Promise<void> {
  if (files.length < 4 || files.length > MAX_REPLICAS) {
    throw new UsageError(`a cluster needs 4 to ${MAX_REPLICAS} member files, not ${files.length}`);
  }
  const members = files.map(readMemberFile);
  checkDistinct(members, files);
  const { formCluster } = await import('../operator/create-cluster.js');
  const cluster = await formCluster(members, termsOf(flags));
  const { createTogether } = await import('../operator/new-files.js');
  await createTogether(
    (created) => created.json(flags.out, cluster, PUBLIC_FILE),
    () => {
      if (flags.json) return printJson({ id: cluster.id, cluster: flags.out });
      print(describeCluster(cluster));
      print(`\nWrote ${flags.out}. Send it to every operator, to check with "phalanx inspect".`);
    },
  );
  warnIfUnsealed(cluster, flags);
}

export function register(program: Command): void {
  const command = program
    .command('assemble')
    .description("write a cluster file from the operators' public member files")
    .argument('<members...>', 'member files; the first is replica 0')
    .option('--out <file>', 'the cluster file to write', 'cluster.json');
  addTermFlags(command).addOption(jsonOption()).action(run);
}
