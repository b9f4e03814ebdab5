import type { Command } from 'commander';
import { quorumSize, sealingOf } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Status } from '../api/status.js';
import { readEpochs } from '../node/files.js';
import { clusterOption, jsonOption } from './flags/options.js';
import { EXIT_FAILED } from './output/errors.js';
import { print } from './output/stdout.js';
import { formatColumns, printJson, terminalSafe } from './output/terminal.js';

interface StatusFlags {
  cluster: string;
  json?: boolean;
}

const LINKS_TIMEOUT_MS = 3000;

function stateOf(status: Status | undefined, cluster: Epoch): string {
  if (!status) return 'no answer';
  if (status.joining) return 'joining';
  if (status.recovering) return 'recovering';
  if ((status.epoch ?? 0) < cluster.epoch) return `in epoch ${status.epoch ?? 0}`;
  if (status.abstaining) return 'abstaining';
  if (status.damaged?.length) return 'damaged';
  if (status.ready) return 'ready';
  const linked = 1 + status.peers.filter(({ connected }) => connected).length;
  return linked < quorumSize(status.peers.length + 1) ? 'no quorum' : 'unconfirmed';
}

const diskOf = ({ oldest, snapshots, databaseBytes }: Partial<Status>): (string | number)[] => [
  oldest ?? '-',
  snapshots?.findLast(({ kept }) => kept)?.position ?? '-',
  databaseBytes === undefined ? '-' : `${(databaseBytes / 1e6).toFixed(1)} MB`,
];

async function run(flags: StatusFlags): Promise<void> {
  const epochs = readEpochs(flags.cluster);
  const [{ fetchLinks }, { survey }, { diagnose }] = await Promise.all([
    import('../../sdk/fetch-links.js'),
    import('../operator/survey.js'),
    import('../operator/diagnosis.js'),
  ]);
  await fetchLinks(epochs, LINKS_TIMEOUT_MS);
  const cluster = epochs.newest;
  const surveyed = await survey(cluster);
  const { ordering, summary, findings } = diagnose(cluster, surveyed);
  if (!ordering) process.exitCode = EXIT_FAILED;
  const statuses = [...surveyed.answers.values()].flatMap(({ status }) => status ?? []);
  const position = Math.max(0, ...statuses.map((status) => status.position));
  const plans = Math.max(0, ...statuses.map((status) => status.plans ?? 0));
  const replicas = cluster.replicas.map(({ name, api }, place) => {
    const replica = cluster.numbers[place] as number;
    const { status, fault } = surveyed.answers.get(replica) ?? {};
    const state = fault ? fault.code.replace('-', ' ') : stateOf(status, cluster);
    return { ...status, replica, name, api, state, lag: status && position - status.position };
  });
  const { epoch, epochId, strategy } = cluster;
  const terms = { epoch, epochId, strategy, sealing: sealingOf(cluster) };
  if (flags.json)
    return printJson({
      cluster: cluster.id,
      ...terms,
      ordering,
      summary,
      position,
      plans,
      findings,
      replicas,
    });

  const hasPruned = statuses.some(({ oldest = 1 }) => oldest > 1);
  const rows = replicas.map(({ replica, name, api, state, peers, ...status }) => [
    name ? `${replica} ${name}` : replica,
    api,
    state,
    ...[status.position, status.lag, status.pending, status.round].map((value) => value ?? '-'),
    ...(hasPruned ? diskOf(status) : []),
    peers?.flatMap((peer) => (peer.connected ? peer.replica : [])).join(' ') || '-',
  ]);
  const heading = [
    'REPLICA',
    'API',
    'STATE',
    'POSITION',
    'LAG',
    'PENDING',
    'ROUND',
    ...(hasPruned ? ['OLDEST', 'SNAPSHOT', 'DATABASE'] : []),
    'PEERS LINKED',
  ];
  print(
    `Cluster ${cluster.id}\nEpoch ${epoch}${epoch > 0 ? `, ${epochId}` : ''}\nStrategy ${terms.strategy}, sealing ${terms.sealing}\n`,
  );
  print(`${formatColumns([heading, ...rows])}\n\n${summary}`);
  for (const { message } of findings) print(`- ${terminalSafe(message)}`);
  if (plans > 0)
    print(`${plans > 1 ? `${plans} plans wait` : 'A plan waits'}. "phalanx epoch status" says for whom.`);
}

export function register(program: Command): void {
  program
    .command('status')
    .description("show every replica's position, lag and peers; fails if the cluster is not ordering")
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
