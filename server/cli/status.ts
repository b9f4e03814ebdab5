import type { Command } from 'commander';
import { quorumSize, sealingOf } from '../../sdk/protocol/cluster.js';
import type { Status } from '../api/status.js';
import { readClusterFile } from '../node/files.js';
import { clusterOption, jsonOption } from './flags/options.js';
import { EXIT_FAILED } from './output/errors.js';
import { print } from './output/stdout.js';
import { formatColumns, printJson, terminalSafe } from './output/terminal.js';

interface StatusFlags {
  cluster: string;
  json?: boolean;
}

function stateOf(status: Status | undefined): string {
  if (!status) return 'no answer';
  if (status.recovering) return 'recovering';
  if (status.abstaining) return 'abstaining';
  if (status.damaged?.length) return 'damaged';
  if (status.ready) return 'ready';
  const linked = 1 + status.peers.filter(({ connected }) => connected).length;
  return linked < quorumSize(status.peers.length + 1) ? 'no quorum' : 'unconfirmed';
}

async function run(flags: StatusFlags): Promise<void> {
  const cluster = readClusterFile(flags.cluster);
  const [{ survey }, { diagnose }] = await Promise.all([
    import('../operator/survey.js'),
    import('../operator/diagnosis.js'),
  ]);
  const surveyed = await survey(cluster);
  const { ordering, summary, findings } = diagnose(cluster, surveyed);
  if (!ordering) process.exitCode = EXIT_FAILED;
  const position = Math.max(0, ...surveyed.answers.map(({ status }) => status?.position ?? 0));
  const replicas = cluster.replicas.map(({ name, api }, replica) => {
    const { status, fault } = surveyed.answers[replica] ?? {};
    const state = fault ? fault.code.replace('-', ' ') : stateOf(status);
    return { ...status, replica, name, api, state, lag: status && position - status.position };
  });
  const terms = { strategy: cluster.strategy, sealing: sealingOf(cluster) };
  if (flags.json)
    return printJson({ cluster: cluster.id, ...terms, ordering, summary, position, findings, replicas });

  const rows = replicas.map(({ replica, name, api, state, peers, ...status }) => [
    name ? `${replica} ${name}` : replica,
    api,
    state,
    ...[status.position, status.lag, status.pending, status.round].map((value) => value ?? '-'),
    peers?.flatMap((peer) => (peer.connected ? peer.replica : [])).join(' ') || '-',
  ]);
  const heading = ['REPLICA', 'API', 'STATE', 'POSITION', 'LAG', 'PENDING', 'ROUND', 'PEERS LINKED'];
  print(`Cluster ${cluster.id}\nStrategy ${terms.strategy}, sealing ${terms.sealing}\n`);
  print(`${formatColumns([heading, ...rows])}\n\n${summary}`);
  for (const { message } of findings) print(`- ${terminalSafe(message)}`);
}

export function register(program: Command): void {
  program
    .command('status')
    .description("show every replica's position, lag and peers; fails if the cluster is not ordering")
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
