import type { Command } from 'commander';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { clusterFileIn, replicaFolderIn } from '../node/folder.js';
import { addPlanFlags, type PlanFlags, planOf } from './flags/cluster.js';
import { jsonOption } from './flags/options.js';
import { describeSize } from './output/describe-cluster.js';
import { print } from './output/stdout.js';
import { printJson, shellWord } from './output/terminal.js';

interface InitFlags extends PlanFlags {
  dir: string;
  json?: boolean;
}

function announce({ id, replicas }: Cluster, flags: InitFlags): void {
  const file = clusterFileIn(flags.dir);
  const folders = replicas.map((_, replica) => replicaFolderIn(flags.dir, replica));
  if (flags.json) return void printJson({ id, cluster: file, replicas: folders });
  print(`Wrote ${file}: ${describeSize(replicas.length)}.`);
  print(`Cluster id: ${id}\n\nStart each replica:`);
  for (const folder of folders) print(`  phalanx start ${shellWord(folder)}`);
}

async function run(flags: InitFlags): Promise<void> {
  const plan = planOf(flags);
  const { createCluster } = await import('../operator/create-cluster.js');
  await createCluster(flags.dir, plan, (cluster) => announce(cluster, flags));
}

export function register(program: Command): void {
  const command = program
    .command('init')
    .description("write a cluster file, and a folder with each replica's key and settings")
    .requiredOption('--dir <folder>', 'where to write them');
  addPlanFlags(command).addOption(jsonOption()).action(run);
}
