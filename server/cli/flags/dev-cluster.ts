// Finds the cluster that `dev` is to run: a new one, or the one from last time.
import { once } from 'node:events';
import { existsSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { type Cluster, sealingOf } from '../../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { loadApplication } from '../../execution/load-application.js';
import { type Addresses, hostOf, portOf } from '../../node/addresses.js';
import { readClusterFile, replaceJsonFile, syncPath } from '../../node/files.js';
import { CLUSTER_FILE, clusterFileIn, DATABASE_FILE, replicaFolderIn } from '../../node/folder.js';
import { type ClusterPlan, createCluster } from '../../operator/create-cluster.js';
import { lockDatabase } from '../../storage/lock.js';
import { flagOf, LIMIT_NAMES, type PlanFlags, planOf, warnIfUnsealed } from './cluster.js';

const DRAFT_FOLDER = '.cluster.partial';

/** The replicas would each find out too, but only after the cluster had been written with these ports. */
async function checkPortsFree(addresses: readonly Addresses[]): Promise<void> {
  for (const url of addresses.flatMap(({ api, peer }) => [api, peer])) {
    const server = createServer((socket) => socket.destroy());
    try {
      await once(server.listen(portOf(url), hostOf(url)), 'listening');
      await once(server.close(), 'close');
    } catch (cause) {
      if ((cause as NodeJS.ErrnoException).code !== 'EADDRINUSE') continue;
      throw new PhalanxError('port-in-use', `port ${portOf(url)} is in use`, {
        remedy: 'Stop what uses it, or choose other ports with --port.',
      });
    }
  }
}

async function checkSameTerms(directory: string, cluster: Cluster, flags: PlanFlags): Promise<void> {
  const keys = (list?: string[]): string | undefined => list && [...new Set(list)].sort().join(',');
  const terms: [name: string, asked: unknown, made: unknown][] = [
    ['replicas', flags.replicas, cluster.replicas.length],
    ['format', flags.format, cluster.format],
    ['sealing', flags.sealing, sealingOf(cluster)],
    ['strategy', flags.strategy, cluster.strategy],
    ['certificates', flags.certificates, cluster.certificates],
    ['app', flags.app && (await loadApplication(flags.app, '.')).name, cluster.application],
    ['proposers', keys(flags.proposers), keys(cluster.proposers) ?? 'unset'],
    ['hosts', keys(flags.hosts), keys(cluster.replicas.map(({ api }) => hostOf(api)))],
    ...LIMIT_NAMES.map((name): [string, unknown, unknown] => [name, flags[name], cluster.limits[name]]),
  ];
  for (const [name, asked, made] of terms) {
    if (asked === undefined || asked === made) continue;
    throw new PhalanxError(
      'cluster-differs',
      `the cluster in ${directory} was made with ${flagOf(name)} ${made}, not ${asked}`,
      {
        remedy: 'Leave the flag out to resume it. For a new cluster, name another folder with --dir.',
      },
    );
  }
}

/** Moves a whole draft into place, the cluster file last, and removes one that is not whole. No replica has run from either. */
function settleDraft(directory: string): void {
  const draft = join(directory, DRAFT_FOLDER);
  if (existsSync(clusterFileIn(draft)) && statSync(clusterFileIn(draft)).size > 0) {
    const folders = readdirSync(draft).filter((name) => name !== CLUSTER_FILE);
    for (const name of [...folders, CLUSTER_FILE]) renameSync(join(draft, name), join(directory, name));
    syncPath(directory);
  }
  rmSync(draft, { recursive: true, force: true });
}

/** A first start that is cut short must not leave half a cluster, which the next would refuse. */
async function createWhole(directory: string, plan: ClusterPlan): Promise<Cluster> {
  const isTaken = plan.addresses.some((_, replica) => existsSync(replicaFolderIn(directory, replica)));
  // This refuses, and says why.
  if (isTaken) return createCluster(directory, plan);
  try {
    return await createCluster(join(directory, DRAFT_FOLDER), plan);
  } finally {
    settleDraft(directory);
  }
}

export async function prepareCluster(
  directory: string,
  flags: PlanFlags,
): Promise<{ cluster: Cluster; isNew: boolean }> {
  const file = clusterFileIn(directory);
  if (existsSync(join(directory, DRAFT_FOLDER))) settleDraft(directory);
  if (!existsSync(file)) {
    const plan = planOf(flags);
    await checkPortsFree(plan.addresses);
    const cluster = await createWhole(directory, plan);
    warnIfUnsealed(cluster, flags);
    return { cluster, isNew: true };
  }
  const cluster = readClusterFile(file);
  await checkSameTerms(directory, cluster, flags);
  // A cluster that is running must not have its addresses changed under it.
  for (const replica of cluster.replicas.keys()) {
    const database = join(replicaFolderIn(directory, replica), DATABASE_FILE);
    if (existsSync(database)) lockDatabase(database).close();
  }
  const hosts = cluster.replicas.map(({ api }) => hostOf(api));
  const moved = flags.port === undefined ? undefined : planOf({ port: flags.port, hosts }).addresses;
  await checkPortsFree(moved ?? cluster.replicas);
  if (moved) {
    cluster.replicas = cluster.replicas.map((member, replica) => ({ ...member, ...moved[replica] }));
    replaceJsonFile(file, cluster);
  }
  return { cluster, isNew: false };
}
