import { constants, copyFileSync, existsSync } from 'node:fs';
import type { Command } from 'commander';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { createJsonFile, PUBLIC_FILE, readEpochs, replaceJsonFile } from '../node/files.js';
import { historyBeside, RestartFile } from '../operator/restart/restart-file.js';
import { addChangeFlags, type ChangeFlags, changeOf } from './flags/change.js';
import { clusterOption, jsonOption } from './flags/options.js';
import { settingsOf } from './flags/settings.js';
import { describePlan } from './output/describe-plan.js';
import { UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { printJson, terminalSafe } from './output/terminal.js';
import { thenExit } from './runtime/then-exit.js';

interface RestartFlags extends ChangeFlags {
  cluster: string;
  from?: string[];
  out: string;
  json?: boolean;
}

const tell = (line: string): void => console.error(terminalSafe(`${line}.`));

function report(file: RestartFile, { json }: RestartFlags, next: string): void {
  const { epochs, epochId, restart, unsigned } = file;
  const { position, chain, state, plan } = restart;
  if (json)
    return void printJson({ epoch: epochs.newest.epoch + 1, epochId, position, chain, state, unsigned });
  print(describePlan(epochs, plan.terms, epochId));
  print(
    `\nIt keeps positions up to ${position}, and abandons any later ones.\n  chain  ${chain}\n  state  ${state}\n\n${next}`,
  );
}

async function plan(folder: string, flags: RestartFlags): Promise<void> {
  const { out, from = [] } = flags;
  if (!flags.add) throw new UsageError('give the member file of every new member with --add');
  if (flags.certificates === 'bls-threshold')
    throw new UsageError('a restart has Ed25519 certificates', {
      remedy: 'Change them afterwards, with "phalanx epoch plan".',
    });
  const history = historyBeside(out);
  const taken = [out, history].find((path) => existsSync(path));
  if (taken) throw new PhalanxError('file-error', `${taken} exists already, and is left as it is`);
  const { settings } = await settingsOf(folder, {});
  const { planRestart } = await import('../operator/restart/steps.js');
  const file = await planRestart(
    settings,
    readEpochs(flags.cluster),
    { paths: from, tell },
    await changeOf(flags),
    history,
  );
  createJsonFile(out, file, PUBLIC_FILE);
  report(
    file,
    flags,
    `Wrote ${out} and ${history}. Every new member needs both, for "phalanx restart sign".`,
  );
}

async function sign(folder: string, path: string, flags: RestartFlags): Promise<void> {
  const { settings } = await settingsOf(folder, {});
  const { signRestart } = await import('../operator/restart/steps.js');
  const file = RestartFile.read(path);
  await signRestart(settings, file, historyBeside(path), { paths: flags.from ?? [], tell });
  // Another member may have signed the same file meanwhile.
  file.merge(RestartFile.read(path), path);
  replaceJsonFile(path, file);
  report(
    file,
    flags,
    `Checked and signed. The history is now ${settings.database}. Members yet to sign: ${file.unsigned.length}.`,
  );
}

function apply([path = '', ...copies]: string[], { out, json }: RestartFlags): void {
  const file = RestartFile.read(path);
  for (const copy of copies) file.merge(RestartFile.read(copy), copy);
  const epochs = file.apply();
  const old = existsSync(out) ? readEpochs(out) : undefined;
  const { epoch, epochId, numbers, id } = epochs.newest;
  if (old && old.first.id !== id)
    throw new PhalanxError('wrong-cluster', `${out} is of another cluster, and is left as it is`);
  if (!old) createJsonFile(out, epochs.toFile(), PUBLIC_FILE);
  else if (old.get(epoch)?.epochId !== epochId) {
    const kept = `${out.replace(/\.json$/, '')}.before-${epochId.slice(0, 8)}.json`;
    if (!existsSync(kept)) copyFileSync(out, kept, constants.COPYFILE_EXCL);
    replaceJsonFile(out, epochs.toFile());
  }
  if (json) return void printJson({ epoch, epochId, members: numbers, cluster: out });
  print(
    `Wrote ${out}. Epoch ${epoch} has the replicas ${numbers.join(', ')}, which can start with it. Erase every old key.`,
  );
  print(`Clients need this file too, and must pin the epoch id ${epochId}.`);
}

export function register(program: Command): void {
  const restart = program
    .command('restart')
    .description('go on with new members after more than f disks or keys are lost');
  const planCommand = restart
    .command('plan')
    .description('find the last position that has a receipt in what is left, and plan to go on from there')
    .argument('<folder>', "a new member's folder, which has the application's code unless that is built in")
    .requiredOption('--from <copies...>', "every database, backup and old replica's folder that is left");
  addChangeFlags(planCommand)
    .option('--out <file>', 'the file to write; the history goes beside it', 'restart.json')
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action((folder, flags) => thenExit(plan(folder, flags)));
  restart
    .command('sign')
    .description("check a restart and its history, make that a new member's database, and sign")
    .argument('<folder>', "the new member's folder")
    .argument('<file>', 'the restart file')
    .option(
      '--from <copies...>',
      'your own old databases, to see that the restart drops no receipt of theirs',
    )
    .addOption(jsonOption())
    .action((folder, path, flags) => thenExit(sign(folder, path, flags)));
  restart
    .command('apply')
    .description('write the cluster file of a restart that every new member has signed')
    .argument('<files...>', 'the restart file, or copies of it that were signed apart')
    .option('--out <file>', 'the cluster file to write', 'cluster.json')
    .addOption(jsonOption())
    .action(apply);
}
