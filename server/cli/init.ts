import { existsSync, readdirSync, statSync } from 'node:fs';
import type { Command } from 'commander';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { clusterFileIn, KEY_FILE, replicaFolderIn, SETTINGS_FILE } from '../node/folder.js';
import { addPlanFlags, type PlanFlags, planOf, warnIfUnsealed } from './flags/cluster.js';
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

/** What a killed init leaves: no whole cluster file, and folders with nothing that a replica or keygen wrote. */
function refuseLeftovers(directory: string): void {
  const file = clusterFileIn(directory);
  const hasFile = existsSync(file);
  if (hasFile && statSync(file).size > 0) return;
  const folders: string[] = [];
  while (existsSync(replicaFolderIn(directory, folders.length)))
    folders.push(replicaFolderIn(directory, folders.length));
  const isUnused = (folder: string): boolean =>
    statSync(folder).isDirectory() &&
    readdirSync(folder).every((name) => name === KEY_FILE || name === SETTINGS_FILE);
  if (folders.length === 0 || !folders.every(isUnused)) return;
  const paths = [...folders, ...(hasFile ? [file] : [])].map(shellWord).join(' ');
  throw new PhalanxError('cluster-exists', `${folders[0]} exists already, but there is no whole ${file}`, {
    remedy: `An init that is killed leaves this. Unless you have moved the cluster file, these keys are of no use: run "rm -r ${paths}", and then init again.`,
  });
}

async function run(flags: InitFlags): Promise<void> {
  const plan = planOf(flags);
  refuseLeftovers(flags.dir);
  const { createCluster } = await import('../operator/create-cluster.js');
  warnIfUnsealed(await createCluster(flags.dir, plan, (cluster) => announce(cluster, flags)), flags);
}

export function register(program: Command): void {
  const command = program
    .command('init')
    .description("write a cluster file, and a folder with each replica's key and settings")
    .requiredOption('--dir <folder>', 'where to write them');
  addPlanFlags(command).addOption(jsonOption()).action(run);
}
