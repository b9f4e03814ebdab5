// Finds the cluster that `dev` is to run: a new one, or the one from last time.
import { once } from 'node:events';
import { existsSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { join, resolve } from 'node:path';
import * as z from 'zod/mini';
import { type Cluster, sealingOf } from '../../../sdk/protocol/cluster.js';
import { parseDocument } from '../../../sdk/protocol/documents.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import {
  applicationTerms,
  DEFAULT_APPLICATION,
  isApplicationFile,
  loadVersion,
  type Version,
} from '../../execution/load-application.js';
import type { LocalCluster } from '../../local/follow-code.js';
import { holdsReplica, markAsDisposable, prepareReset } from '../../local/reset.js';
import { type Addresses, hostOf, portOf } from '../../node/addresses.js';
import { readEpochs, readWholeFile, replaceJsonFile, syncPath } from '../../node/files.js';
import {
  CLUSTER_FILE,
  clusterFileIn,
  DATABASE_FILE,
  replicaFolderIn,
  SETTINGS_FILE,
} from '../../node/folder.js';
import { KeptCode } from '../../node/kept-code.js';
import { loadSettings } from '../../node/load-settings.js';
import { type ClusterPlan, createCluster } from '../../operator/create-cluster.js';
import { lockDatabase } from '../../storage/lock.js';
import { openHistory } from '../../storage/read-only.js';
import { printWarning } from '../output/terminal.js';
import { flagOf, LIMIT_NAMES, type PlanFlags, planOf, warnIfUnsealed } from './cluster.js';

const DRAFT_FOLDER = '.cluster.partial';

export interface DevCluster extends LocalCluster {
  isNew: boolean;
  /** The application's file, if the terms name a hash, so that a change of it is a new epoch. */
  watched: string | undefined;
}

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

async function checkSameTerms(
  directory: string,
  { first, newest: cluster }: Epochs,
  flags: PlanFlags,
): Promise<void> {
  const keys = (list?: string[]): string | undefined => list && [...new Set(list)].sort().join(',');
  const terms: [name: string, asked: unknown, made: unknown][] = [
    ['replicas', flags.replicas, cluster.replicas.length],
    ['format', flags.format, first.format],
    ['sealing', flags.sealing, sealingOf(cluster)],
    ['strategy', flags.strategy, cluster.strategy],
    ['certificates', flags.certificates, cluster.certificates],
    ['app', flags.app && (await applicationTerms(flags.app)).application, cluster.application],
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
        remedy:
          'Leave the flag out to resume it. For a new cluster, add --reset, or name another folder with --dir.',
      },
    );
  }
}

/** A folder that a reset left may hold the user's own files, which stay. */
function moveInto(from: string, to: string): void {
  if (!statSync(to, { throwIfNoEntry: false })?.isDirectory()) renameSync(from, to);
  else for (const name of readdirSync(from)) moveInto(join(from, name), join(to, name));
}

/** Moves a whole draft into place, the cluster file last, and removes one that is not whole. No replica has run from either. */
function settleDraft(directory: string): void {
  const draft = join(directory, DRAFT_FOLDER);
  if (existsSync(clusterFileIn(draft)) && statSync(clusterFileIn(draft)).size > 0) {
    const folders = readdirSync(draft).filter((name) => name !== CLUSTER_FILE);
    for (const name of [...folders, CLUSTER_FILE]) moveInto(join(draft, name), join(directory, name));
    syncPath(directory);
  }
  rmSync(draft, { recursive: true, force: true });
}

/** A first start that is cut short must not leave half a cluster, which the next would refuse. */
async function createWhole(directory: string, plan: ClusterPlan, { pack }: Version): Promise<Cluster> {
  const isTaken = plan.addresses.some((_, replica) => holdsReplica(replicaFolderIn(directory, replica)));
  // This refuses, and says why.
  if (isTaken) return createCluster(directory, plan);
  const draft = join(directory, DRAFT_FOLDER);
  try {
    return await createCluster(draft, plan, ({ replicas, applicationHash }) => {
      for (const folder of replicas.map((_, replica) => replicaFolderIn(draft, replica))) {
        markAsDisposable(folder);
        // The file may be edited before a replica has started from it.
        if (pack && applicationHash) new KeptCode(join(folder, DATABASE_FILE)).keep(pack);
      }
    });
  } finally {
    settleDraft(directory);
  }
}

/** The old cluster is removed only once the new one can be made. */
async function create(directory: string, flags: PlanFlags, reset: boolean): Promise<void> {
  const plan = planOf(flags);
  const remove = reset ? prepareReset(directory) : undefined;
  await checkPortsFree(plan.addresses);
  const version = await loadVersion(flags.app ?? DEFAULT_APPLICATION);
  remove?.();
  warnIfUnsealed(await createWhole(directory, plan, version), flags);
  if (version.warning) printWarning(version.warning);
}

/** A replica whose settings cannot be read is left out. It says why itself, as it starts. */
function replicasIn(directory: string, { first }: Epochs): LocalCluster['replicas'] {
  return first.replicas.flatMap((_, replica) => {
    const folder = replicaFolderIn(directory, replica);
    try {
      return [{ folder, settings: loadSettings(folder).settings }];
    } catch (error) {
      if (error instanceof PhalanxError) return [];
      throw error;
    }
  });
}

/** The last run may have ended before it wrote its newest epoch down. */
function readLinks(database: string, epochs: Epochs): void {
  try {
    openHistory(database, epochs).close();
  } catch (error) {
    // Its replica says what is wrong with it.
    if (!(error instanceof PhalanxError)) throw error;
  }
}

function moveTo(port: number, epochs: Epochs): void {
  const { first } = epochs;
  const { addresses } = planOf({ port, hosts: first.replicas.map(({ api }) => hostOf(api)) });
  for (const terms of [first, ...epochs.all]) {
    terms.replicas = terms.replicas.map((member) => ({
      ...member,
      ...addresses[epochs.numberOf(member.key) as number],
    }));
  }
}

/** So that a later run without --app follows the same file. */
function rememberFile(folder: string, application: string): void {
  const path = join(folder, SETTINGS_FILE);
  if (existsSync(path))
    replaceJsonFile(path, { ...parseDocument(z.looseObject({}), readWholeFile(path), path), application });
}

export async function prepareCluster(
  directory: string,
  flags: PlanFlags & { reset?: boolean },
): Promise<DevCluster> {
  const clusterFile = clusterFileIn(directory);
  if (existsSync(join(directory, DRAFT_FOLDER))) settleDraft(directory);
  const isNew = flags.reset || !existsSync(clusterFile);
  if (isNew) await create(directory, flags, flags.reset ?? false);
  const epochs = readEpochs(clusterFile);
  const replicas = replicasIn(directory, epochs);
  const linksInFile = epochs.newest.epoch;
  const databases = replicas.map(({ settings }) => settings.database).filter((path) => existsSync(path));
  for (const database of databases) readLinks(database, epochs);
  const last = replicas[0]?.settings.application;
  const file = flags.app === undefined ? last : isApplicationFile(flags.app) ? resolve(flags.app) : undefined;
  const watched = epochs.newest.applicationHash && file && isApplicationFile(file) ? file : undefined;
  const cluster = { epochs, clusterFile, replicas, isNew, watched };
  if (isNew) return cluster;

  // The file of last time may have become anything, and is judged once the cluster runs.
  await checkSameTerms(directory, epochs, watched && watched === last ? { ...flags, app: undefined } : flags);
  // A cluster that is running must not have its addresses changed under it.
  for (const database of databases) lockDatabase(database).close();
  if (flags.port !== undefined) moveTo(flags.port, epochs);
  await checkPortsFree(epochs.newest.replicas);
  if (flags.port !== undefined || epochs.newest.epoch > linksInFile)
    replaceJsonFile(clusterFile, epochs.toFile());
  if (watched && watched !== last) for (const { folder } of replicas) rememberFile(folder, watched);
  return cluster;
}
