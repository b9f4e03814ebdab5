import type { Command } from 'commander';
import { fetchLinks } from '../../../sdk/fetch-links.js';
import { quorumSize } from '../../../sdk/protocol/cluster.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { readEpochs } from '../../node/files.js';
import { PlanFile } from '../../node/plan-file.js';
import { checkOpen } from '../../operator/epochs/approve.js';
import { CALL_TIMEOUT_MS, standingOf } from '../../operator/epochs/call-members.js';
import { nameOf, type PlanProgress, progressOfPlans } from '../../operator/epochs/progress.js';
import { clusterOption, jsonOption } from '../flags/options.js';
import { describePlan } from '../output/describe-plan.js';
import { print } from '../output/stdout.js';
import { printJson, printWarning, terminalSafe } from '../output/terminal.js';

function printProgress(epochs: Epochs, { epochId, plan, applied, enoughReady, awaited }: PlanProgress): void {
  print(`\n${describePlan(epochs, plan.terms, epochId)}`);
  print(`It is approved, and expires at ${new Date(plan.deadline / 1000).toISOString()}.`);
  for (const { who, reason } of awaited)
    print(terminalSafe(`${enoughReady ? 'It can do without' : 'It waits for'} ${who}: ${reason}.`));
  if (!applied) print('It waits for "phalanx epoch apply".');
}

function faultOf(file: PlanFile, now: Epochs): string | undefined {
  try {
    return void checkOpen(file, now);
  } catch (error) {
    if (error instanceof PhalanxError) return error.message;
    throw error;
  }
}

async function run(path: string | undefined, flags: { cluster: string; json?: boolean }): Promise<void> {
  const file = path === undefined ? undefined : PlanFile.read(path);
  const epochs = file?.epochs.copy() ?? readEpochs(flags.cluster);
  await fetchLinks(epochs, CALL_TIMEOUT_MS);
  const { epoch, epochId, after, numbers, replicas } = epochs.newest;
  const [plans, standings] = await Promise.all([
    progressOfPlans(epochs),
    Promise.all(replicas.map(standingOf)),
  ]);
  if (!standings.some(Boolean)) printWarning('no replica answers, so there may be later epochs and plans');
  const signers = file?.epochs.newest.replicas ?? [];
  const unsigned = signers
    .filter(({ key }) => !file?.approvals.has(key))
    .map((member) => nameOf(epochs, member));
  const lacking = Math.max(0, unsigned.length - signers.length + quorumSize(signers.length));
  const own = file && { epochId: file.epochId, lacking, unsigned, fault: faultOf(file, epochs) };
  if (flags.json) return printJson({ epoch, epochId, after, members: numbers, plans, file: own });
  print(
    `Epoch ${epoch}, from position ${after + 1}, with replicas ${numbers.join(', ')}. Its id is ${epochId}.`,
  );
  for (const progress of plans) printProgress(epochs, progress);
  if (!file && plans.length === 0) print('No approved plan waits.');
  if (!file || plans.some((progress) => progress.epochId === file.epochId)) return;
  print(`\n${describePlan(file.epochs, file.plan.terms, file.epochId)}`);
  if (own?.fault) print(`${path}: ${own.fault}.`);
  else if (lacking > 0) print(`It waits for approvals by ${lacking} of ${unsigned.join(', ')}.`);
  else print('It is approved, and waits for "phalanx epoch apply".');
}

export function registerStatus(epoch: Command): void {
  epoch
    .command('status')
    .description('show the epoch, and whom each plan waits for')
    .argument('[plan]', 'a plan file, to see what it changes and who has yet to sign')
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
