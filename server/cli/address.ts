import type { Command } from 'commander';
import { memberSchema } from '../../sdk/protocol/cluster.js';
import { parseDocument } from '../../sdk/protocol/documents.js';
import { stopSignal } from '../local/stop-signal.js';
import { readEpochs, replaceJsonFile } from '../node/files.js';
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

async function run(replica: number, flags: AddressFlags): Promise<void> {
  if (flags.api === undefined && flags.peer === undefined) throw new UsageError('give --api, --peer or both');
  const epochs = readEpochs(flags.cluster);
  const [{ addStoredLinks }, { saveCluster }] = await Promise.all([
    import('../operator/own-links.js'),
    import('../operator/epochs/save-cluster.js'),
  ]);
  // A replica takes its addresses from the newest epoch that it knows, so the file must reach that one.
  await addStoredLinks(flags.cluster, epochs);
  const { id, epoch, replicas, numbers } = epochs.newest;
  const old = replicas[numbers.indexOf(replica)];
  if (!old) {
    const members = epoch === 0 ? `0 to ${replicas.length - 1}` : `${numbers.join(', ')} in epoch ${epoch}`;
    throw new UsageError(`there is no replica ${replica}: they are ${members}`);
  }
  const { api = old.api, peer = old.peer } = flags;
  const moved = asUsage(() => parseDocument(memberSchema, { ...old, api, peer }, `replica ${replica}`));
  asUsage(() =>
    checkDistinct(
      replicas.with(numbers.indexOf(replica), moved),
      numbers.map((number) => `replica ${number}`),
    ),
  );
  // With a listener, a signal waits until the file is replaced, and leaves no draft behind.
  stopSignal();
  const copy = saveCluster(flags.cluster, epochs);
  // The first list too, which /v1/cluster serves.
  for (const member of [epochs.first, ...epochs.all].flatMap((terms) => terms.replicas))
    if (member.key === old.key) Object.assign(member, { api, peer });
  replaceJsonFile(flags.cluster, epochs.toFile());
  if (flags.json) return printJson({ id, epoch, replica, api, peer });
  print(terminalSafe(`Replica ${replica} is now at ${api} and ${peer}.`));
  if (copy) print(`The file now has the links to epoch ${epoch}. The old one is ${copy}.`);
  print(`The cluster id is still ${id}.\nEach replica reads the change when it next starts.`);
  print(
    `This holds while the cluster is in epoch ${epoch}. If it is past that, run "phalanx epoch export" first.`,
  );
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
