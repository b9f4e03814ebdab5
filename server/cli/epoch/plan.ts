import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { fetchLinks } from '../../../sdk/fetch-links.js';
import { quorumSize } from '../../../sdk/protocol/cluster.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { createJsonFile, PUBLIC_FILE, readEpochs, replaceJsonFile } from '../../node/files.js';
import { PlanFile } from '../../node/plan-file.js';
import { CALL_TIMEOUT_MS } from '../../operator/epochs/call-members.js';
import { makePlan } from '../../operator/epochs/make-plan.js';
import { warningsOf } from '../../operator/epochs/warnings.js';
import { addChangeFlags, type ChangeFlags, changeOf } from '../flags/change.js';
import { clusterOption, jsonOption, listOf, wholeNumber } from '../flags/options.js';
import { changesOf, describePlan } from '../output/describe-plan.js';
import { UsageError } from '../output/errors.js';
import { print } from '../output/stdout.js';
import { printJson, printWarning, shellWord } from '../output/terminal.js';
import { thenExit } from '../runtime/then-exit.js';

interface PlanFlags extends ChangeFlags {
  cluster: string;
  remove?: number[];
  validHours: number;
  out: string;
  json?: boolean;
}

/** Only a plan that is over may be written over. Any other file may hold approvals, or a key. */
function isSpent(path: string, now: Epochs): boolean {
  try {
    const { plan, epochs } = PlanFile.read(path);
    return (
      epochs.first.id === now.first.id &&
      (epochs.newest.epoch < now.newest.epoch || plan.deadline < Date.now() * 1000)
    );
  } catch (error) {
    if (error instanceof PhalanxError) return false;
    throw error;
  }
}

async function run(flags: PlanFlags): Promise<void> {
  const { out, remove, validHours } = flags;
  const epochs = readEpochs(flags.cluster);
  const change = await changeOf(flags);
  await fetchLinks(epochs, CALL_TIMEOUT_MS);
  const file = makePlan(epochs, { ...change, remove, validHours });
  const { epochId, needsDeal, plan } = file;
  const changes = changesOf(epochs, plan.terms);
  if (changes.length === 0 && !needsDeal)
    throw new UsageError('the plan would change nothing', {
      remedy: 'Give --add, --remove, or a term with another value.',
    });
  if (existsSync(out) && isSpent(out, epochs)) replaceJsonFile(out, file);
  else createJsonFile(out, file, PUBLIC_FILE);
  const warnings = warningsOf(epochs, plan.terms);
  for (const warning of warnings) printWarning(warning);
  if (flags.json)
    return printJson({ epoch: epochs.newest.epoch + 1, epochId, plan: out, needsDeal, warnings });
  print(describePlan(epochs, plan.terms, epochId));
  const { length } = epochs.newest.replicas;
  print(
    needsDeal
      ? `\nWrote ${out}. Its threshold keys come next: phalanx epoch deal ${shellWord(out)} --out shares`
      : `\nWrote ${out}. Within ${validHours} hours, ${quorumSize(length)} of the ${length} operators must run: phalanx epoch sign FOLDER ${shellWord(out)}`,
  );
}

export function registerPlan(epoch: Command): void {
  const command = epoch
    .command('plan')
    .description('write a plan for the next epoch; what is not named stays as it is')
    .option(
      '--remove <replicas>',
      'remove these members, by their numbers, with commas',
      listOf(wholeNumber(0)),
    );
  addChangeFlags(command)
    .option('--valid-hours <n>', 'how long the plan can take effect', wholeNumber(1, 24 * 366), 168)
    .option('--out <file>', 'the plan file to write', 'plan.json')
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action((flags) => thenExit(run(flags)));
}
