import type { Command } from 'commander';
import { clusterFileIn, replicaFolderIn } from '../node/folder.js';
import { addPlanFlags, type PlanFlags, planOf } from './flags/cluster.js';
import { jsonOption } from './flags/options.js';
import { describeSize } from './output/describe-cluster.js';
import { printJson, shellWord } from './output/terminal.js';

interface InitFlags extends PlanFlags {
  dir: string;
  json?: boolean;
}

async function run(flags: InitFlags): Promise<void> {
  const plan = planOf(flags);
  const { createCluster } = await import('../operator/create-cluster.js');
  const { id, replicas } = await createCluster(flags.dir, plan);
  const file = clusterFileIn(flags.dir);
  const folders = replicas.map((_, replica) => replicaFolderIn(flags.dir, replica));
  if (flags.json) return printJson({ id, cluster: file, replicas: folders });
  console.log(`Wrote ${file}: ${describeSize(replicas.length)}.`);
  console.log(`Cluster id: ${id}\n\nStart each replica:`);
  for (const folder of folders) console.log(`  phalanx start ${shellWord(folder)}`);
}

export function register(program: Command): void {
  const command = program
    .command('init')
    .description("write a cluster file, and a folder with each replica's key and settings")
    .requiredOption('--dir <folder>', 'where to write them');
  addPlanFlags(command).addOption(jsonOption()).action(run);
}
