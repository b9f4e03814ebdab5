import type { Command } from 'commander';
import { fetchLinks } from '../../../sdk/fetch-links.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { readEpochs } from '../../node/files.js';
import { CALL_TIMEOUT_MS, standingOf } from '../../operator/epochs/call-members.js';
import { saveCluster } from '../../operator/epochs/save-cluster.js';
import { clusterOption } from '../flags/options.js';
import { viaOption } from '../flags/via.js';
import { print } from '../output/stdout.js';
import { printJson } from '../output/terminal.js';

async function run(flags: { cluster: string; via?: string[]; out?: string }): Promise<void> {
  const epochs = readEpochs(flags.cluster);
  await fetchLinks(epochs, CALL_TIMEOUT_MS, flags.via);
  const { epoch, epochId, replicas } = epochs.newest;
  const standings = await Promise.all(replicas.map(standingOf));
  if (!standings.some((standing) => standing && (standing.epoch ?? 0) <= epoch)) {
    throw new PhalanxError(
      'unreachable',
      `no member of epoch ${epoch} answers, so there may be later epochs`,
      {
        remedy:
          "Give the API address of one of today's replicas with --via. After a disaster, only the operators have the new file.",
      },
    );
  }
  if (flags.out === undefined) return printJson(epochs.toFile());
  const copy = saveCluster(flags.out, epochs);
  print(
    `${flags.out} leads to epoch ${epoch}, whose id is ${epochId}.${copy ? ` The old file is now ${copy}.` : ''}`,
  );
}

export function registerExport(epoch: Command): void {
  epoch
    .command('export')
    .description("fetch the links to today's epoch, check them, and print the cluster file with them")
    .addOption(viaOption())
    .option('--out <file>', 'write it there, or bring the cluster file that is there up to date')
    .addOption(clusterOption())
    .action(run);
}
