import type { Command } from 'commander';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { readEpochs } from '../node/files.js';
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
  const epochs = readEpochs(flags.cluster);
  const cluster = epochs.newest;
  const seats = memberFiles.map((file) => {
    const member = readMemberFile(file);
    const replica = epochs.numberOf(member.key);
    if (replica === undefined)
      throw new PhalanxError('not-a-member', `the key in ${file} is not in ${flags.cluster}`);
    const listed = cluster.replicas[placeOf(cluster, member.key)];
    if (!listed)
      throw new PhalanxError(
        'not-a-member',
        `the key in ${file} was that of replica ${replica}, which is no member of epoch ${cluster.epoch}`,
      );
    const moved = listed.api !== member.api || listed.peer !== member.peer;
    return `${file} is replica ${replica}${moved ? ', but at other addresses than it names' : ''}.`;
  });
  if (flags.json) printJson(epochs.toFile());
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
