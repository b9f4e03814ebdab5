import type { Command } from 'commander';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { readClusterFile } from '../node/files.js';
import { readMemberFile } from '../operator/member-file.js';
import { clusterOption, jsonOption } from './flags/options.js';
import { describeCluster } from './output/describe-cluster.js';
import { print } from './output/stdout.js';
import { printJson } from './output/terminal.js';

interface InspectFlags {
  cluster: string;
  json?: boolean;
}

function run(memberFiles: string[], flags: InspectFlags): void {
  const cluster = readClusterFile(flags.cluster);
  const seats = memberFiles.map((file) => {
    const member = readMemberFile(file);
    const replica = cluster.replicas.findIndex(({ key }) => key === member.key);
    if (replica < 0) throw new PhalanxError('not-a-member', `the key in ${file} is not in ${flags.cluster}`);
    const listed = cluster.replicas[replica];
    const moved = listed?.api !== member.api || listed.peer !== member.peer;
    return `${file} is replica ${replica}${moved ? ', but at other addresses than it names' : ''}.`;
  });
  if (flags.json) printJson(cluster);
  else print([describeCluster(cluster), seats.join('\n')].join('\n\n').trimEnd());
}

export function register(program: Command): void {
  program
    .command('inspect')
    .description('check a cluster file, and show its id, its terms and its members')
    .argument('[members...]', 'member files whose keys must be in it')
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
