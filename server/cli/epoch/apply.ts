import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { placeOf } from '../../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { readEpochs } from '../../node/files.js';
import { PlanFile } from '../../node/plan-file.js';
import { applyPlan } from '../../operator/epochs/apply.js';
import type { Awaited } from '../../operator/epochs/progress.js';
import { checkSameHistory, saveCluster } from '../../operator/epochs/save-cluster.js';
import { clusterOption, jsonOption, wholeNumber } from '../flags/options.js';
import { print } from '../output/stdout.js';
import { printJson, printWarning, terminalSafe } from '../output/terminal.js';

interface ApplyFlags {
  cluster: string;
  timeout: number;
  json?: boolean;
}

async function run([path = '', ...copies]: string[], flags: ApplyFlags, command: Command): Promise<void> {
  const file = PlanFile.read(path);
  for (const copy of copies) file.merge(PlanFile.read(copy), copy);
  const hasFile = existsSync(flags.cluster) || command.getOptionValueSource('cluster') !== 'default';
  if (hasFile) checkSameHistory(readEpochs(flags.cluster), file.epochs, flags.cluster);
  const told = new Map<string, string>();
  const tell = (awaited: Awaited[]): void => {
    for (const { who, reason } of awaited) {
      if (told.get(who) !== reason) console.error(terminalSafe(`Waiting for ${who}: ${reason}.`));
      told.set(who, reason);
    }
  };
  const { epochs, epoch, absent, hasQuorum } = await applyPlan(file, flags.timeout * 1000, tell);
  const copy = hasFile ? saveCluster(flags.cluster, epochs) : undefined;
  const old = file.epochs.newest;
  const left = old.numbers.filter((number) => !epoch.numbers.includes(number));
  if (flags.json) {
    printJson({
      epoch: epoch.epoch,
      epochId: epoch.epochId,
      after: epoch.after,
      members: epoch.numbers,
      left,
      absent,
    });
  } else {
    print(`Epoch ${epoch.epoch} began after position ${epoch.after}. Its id is ${epoch.epochId}.`);
    for (const [place, { key }] of epoch.replicas.entries())
      if (placeOf(old, key) < 0) print(`Newcomer ${key.slice(0, 8)} is replica ${epoch.numbers[place]}.`);
    for (const number of left)
      print(`The key of replica ${number} is retired. Erase it once that replica has left.`);
    if (hasFile)
      print(
        `${flags.cluster} is up to date.${copy ? ` Clients of version 0.1.0 need the old file, which is now ${copy}.` : ''}`,
      );
  }
  const message = `not seen to order in the new epoch: ${absent.join(', ')}`;
  if (!hasQuorum)
    throw new PhalanxError('no-quorum', message, {
      remedy: 'The change has taken effect. See "phalanx status".',
    });
  if (absent.length > 0) printWarning(message);
}

export function registerApply(epoch: Command): void {
  epoch
    .command('apply')
    .description('wait until the new members are ready, switch, and bring the cluster file up to date')
    .argument('<plans...>', 'the plan file, or copies of it that were signed apart')
    .option('--timeout <seconds>', 'how long to wait', wholeNumber(1), 3600)
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
