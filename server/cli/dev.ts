import type { Command } from 'commander';
import { type Cluster, faultsTolerated, MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { makeOutputLossy } from '../local/lossy-output.js';
import { ReplicaProcess } from '../local/replica-process.js';
import { stopSignal, whenAborted } from '../local/stop-signal.js';
import { clusterFileIn, DEV_FOLDER, replicaFolderIn } from '../node/folder.js';
import { BEHAVIOURS } from '../simulation/behaviours.js';
import { type Fault, formatFault, parseFaulty } from '../simulation/fault.js';
import { addPlanFlags, type PlanFlags } from './flags/cluster.js';
import { listOf } from './flags/options.js';
import { describeSize } from './output/describe-cluster.js';
import { asUsage } from './output/errors.js';
import { formatColumns, printWarning, shellWord, terminalSafe } from './output/terminal.js';

interface DevFlags extends PlanFlags {
  dir: string;
  reset?: boolean;
  faulty?: string[];
}

/** All replicas stop together, so a client that still waits after this will not be answered. */
const DRAIN_MS = 1000;

function faultsOf({ faulty }: DevFlags, replicas: number): Map<number, Fault> {
  return faulty ? asUsage(() => parseFaulty(faulty.join(','), replicas)) : new Map();
}

function startArguments(
  flags: DevFlags,
  isWatched: boolean,
  replica: number,
  fault: Fault | undefined,
): string[] {
  const args = [
    '--log-level',
    'warn',
    '--set',
    `api.drainMs=${DRAIN_MS}`,
    // No newcomer is waiting for clients to find it.
    '--set',
    'tuning.listenSeconds=0',
    '--cluster',
    clusterFileIn(flags.dir),
  ];
  if (isWatched) args.push('--watched');
  else if (flags.app) args.push('--app', flags.app);
  if (fault) args.push('--faulty', formatFault(fault));
  return [...args, '--', replicaFolderIn(flags.dir, replica)];
}

function announce(cluster: Cluster, isNew: boolean, directory: string, children: ReplicaProcess[]): void {
  const { replicas } = cluster;
  const rows = replicas.map(({ api }, replica) => [
    `  replica ${replica}`,
    api,
    `pid ${children[replica]?.pid}`,
  ]);
  const api = replicas[0]?.api;
  console.log(
    [
      `${isNew ? 'Created' : 'Resumed'} a cluster in ${directory}: ${describeSize(replicas.length)}.`,
      formatColumns(rows),
      `Order a request:\n  curl -d 'hello' ${shellWord(`${api}/v1/requests`)}\nWatch the order:\n  ${api}/`,
      'Ctrl-C stops the cluster, and keeps its data.',
    ].join('\n\n'),
  );
}

async function run(flags: DevFlags): Promise<void> {
  const stop = stopSignal();
  makeOutputLossy((message) => `warning: ${message}`);
  // A misspelt fault is refused before any cluster is made.
  faultsOf(flags, flags.replicas ?? MAX_REPLICAS);
  const { prepareCluster } = await import('./flags/dev-cluster.js');
  const { CodeFollower } = await import('../local/follow-code.js');
  const prepared = await prepareCluster(flags.dir, flags);
  const { isNew, watched } = prepared;
  const cluster = prepared.epochs.first;
  const ending = new AbortController();
  const listener = { notice: (line: string) => console.error(terminalSafe(line)), warn: printWarning };
  const follower = watched ? new CodeFollower(prepared, watched, listener, ending.signal) : undefined;
  const faults = faultsOf(flags, cluster.replicas.length);
  if (faults.size > faultsTolerated(cluster.replicas.length)) {
    printWarning('more replicas are faulty than the cluster tolerates, so it may stall or be unfair');
  }
  let stopping = false;
  const say = (replica: number, text: string): void =>
    console.error(`replica ${replica}: ${terminalSafe(text)}`);
  const children = cluster.replicas.map(
    (_, replica) =>
      new ReplicaProcess(startArguments(flags, watched !== undefined, replica, faults.get(replica)), {
        logged: ({ msg, err }) => {
          if (!stopping && !stop.aborted) say(replica, err?.message ? `${msg}: ${err.message}` : msg);
        },
        printed: (line) => stopping || say(replica, line),
      }),
  );

  const supervise = async (): Promise<void> => {
    await Promise.all(
      children.map(async ({ started }, replica) => {
        if ((await started) || stop.aborted) return;
        throw new PhalanxError(
          'replica-failed',
          `replica ${replica} did not start, so the cluster is stopped`,
          {
            remedy: 'Its own message above gives the cause.',
          },
        );
      }),
    );
    // First, so that no request of this run meets the code of the last.
    if (!stop.aborted) await follower?.catchUp();
    if (stop.aborted) return;
    announce(cluster, isNew, flags.dir, children);
    void follower?.follow();
    // Killing a replica is how one tries fault tolerance, so the others go on.
    await Promise.all(
      children.map(async ({ ended }, replica) => {
        const how = await ended;
        const folder = shellWord(replicaFolderIn(flags.dir, replica));
        if (!stop.aborted) say(replica, `ended (${how}). To bring it back: phalanx start ${folder}`);
      }),
    );
    if (!stop.aborted) throw new PhalanxError('replica-failed', 'every replica has ended');
  };
  try {
    await Promise.race([supervise(), whenAborted(stop)]);
  } finally {
    stopping = true;
    ending.abort();
    await Promise.all(children.map((child) => child.stop()));
  }
}

export function register(program: Command): void {
  const command = program
    .command('dev')
    .description('run a local cluster, one process a replica, creating it if need be')
    .option('--dir <folder>', 'where the cluster keeps its keys and data', DEV_FOLDER)
    .option('--reset', 'remove the cluster that dev made there, with its history, and start afresh')
    .option(
      '--faulty <replica=behaviour>',
      `make replicas attack, as in 0=reverse: ${BEHAVIOURS.join(', ')}`,
      listOf(String),
    );
  // The application was loaded here for its name, and may have left timers that would keep the process alive.
  addPlanFlags(command).action((flags: DevFlags) =>
    run(flags).finally(() => setTimeout(() => process.exit(), 100).unref()),
  );
}
