import type { Command } from 'commander';
import { quorumSize } from '../../../sdk/protocol/cluster.js';
import { replaceJsonFile } from '../../node/files.js';
import { PlanFile } from '../../node/plan-file.js';
import { approvingKey, checkOpen, checkVersions, epochsNow } from '../../operator/epochs/approve.js';
import { handOver } from '../../operator/epochs/call-members.js';
import { warningsOf } from '../../operator/epochs/warnings.js';
import { jsonOption } from '../flags/options.js';
import { addSettingFlags, type SettingFlags, settingsOf } from '../flags/settings.js';
import { describePlan } from '../output/describe-plan.js';
import { print } from '../output/stdout.js';
import { printJson, printWarning, shellWord } from '../output/terminal.js';

interface SignFlags extends SettingFlags {
  force?: boolean;
  json?: boolean;
}

async function run(folder: string, path: string, flags: SignFlags): Promise<void> {
  const { settings } = await settingsOf(folder, flags);
  const { readMembership } = await import('../../node/identity.js');
  const file = PlanFile.read(path);
  const { epochs, plan, epochId, approvals } = file;
  const key = approvingKey(file, readMembership(settings));
  checkOpen(file, await epochsNow(file));
  if (!flags.force) await checkVersions(file);
  for (const warning of warningsOf(epochs, plan.terms)) printWarning(warning);
  // Another operator may have signed the same file during those calls.
  file.merge(PlanFile.read(path), path);
  file.approve(key);
  replaceJsonFile(path, file);
  const needed = quorumSize(epochs.newest.replicas.length);
  // So that newcomers can link, and everyone gets ready, before the switch is asked for.
  if (approvals.size >= needed) await handOver(file, false);
  const replica = epochs.numberOf(key.publicKey);
  if (flags.json) return printJson({ epochId, replica, approvals: approvals.size, needed });
  print(describePlan(epochs, plan.terms, epochId));
  print(
    `\nReplica ${replica} has approved it. ${path} has ${approvals.size} of the ${needed} approvals that it needs.`,
  );
  if (approvals.size >= needed)
    print(`Start any newcomer with --join, and run: phalanx epoch apply ${shellWord(path)}`);
}

export function registerSign(epoch: Command): void {
  const command = epoch
    .command('sign')
    .description("add a replica's approval to a plan file, and show what it changes")
    .argument('<folder>', "the replica's folder")
    .argument('<plan>', 'the plan file')
    .option('--force', 'sign although a replica runs version 0.1.0');
  addSettingFlags(command, ['cluster']).addOption(jsonOption()).action(run);
}
