import type { Command } from 'commander';
import { memberSchema } from '../../sdk/protocol/cluster.js';
import { parseDocument } from '../../sdk/protocol/documents.js';
import { stopSignal } from '../local/stop-signal.js';
import { readClusterFile, replaceJsonFile } from '../node/files.js';
import { checkDistinct } from '../operator/member-file.js';
import { clusterOption, jsonOption, wholeNumber } from './flags/options.js';
import { asUsage, UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { printJson, terminalSafe } from './output/terminal.js';

interface AddressFlags {
  cluster: string;
  api?: string;
  peer?: string;
  json?: boolean;
}

function run(replica: number, flags: AddressFlags): void {
  if (flags.api === undefined && flags.peer === undefined) throw new UsageError('give --api, --peer or both');
  const cluster = readClusterFile(flags.cluster);
  const { replicas } = cluster;
  const old = replicas[replica];
  if (!old) throw new UsageError(`there is no replica ${replica}: they are 0 to ${replicas.length - 1}`);
  const { api = old.api, peer = old.peer } = flags;
  asUsage(() => {
    replicas[replica] = parseDocument(memberSchema, { ...old, api, peer }, `replica ${replica}`);
    checkDistinct(
      replicas,
      replicas.map((_, index) => `replica ${index}`),
    );
  });
  // With a listener, a signal waits until the file is replaced, and leaves no draft behind.
  stopSignal();
  replaceJsonFile(flags.cluster, cluster);
  if (flags.json) printJson({ id: cluster.id, replica, api, peer });
  else {
    print(terminalSafe(`Replica ${replica} is now at ${api} and ${peer}.`));
    print(`The cluster id is still ${cluster.id}.\nEach replica reads the change when it next starts.`);
  }
}

export function register(program: Command): void {
  program
    .command('address')
    .description("change a replica's addresses in a cluster file, which keeps its id")
    .argument('<replica>', "the replica's number", wholeNumber(0))
    .option('--api <url>', 'where clients reach it')
    .option('--peer <url>', 'where other replicas reach it')
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
