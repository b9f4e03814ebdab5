import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { toBase64 } from '../../sdk/protocol/bytes.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Result } from '../../sdk/protocol/results.js';
import { DEV_FOLDER, replicaFolderIn } from '../node/folder.js';
import type { Difference } from '../operator/check-application.js';
import { jsonOption, wholeNumber } from './flags/options.js';
import { addSettingFlags, type SettingFlags, settingsOf } from './flags/settings.js';
import { EXIT_FAILED, UsageError } from './output/errors.js';
import { showStart } from './output/show-bytes.js';
import { print } from './output/stdout.js';
import { formatCount, Progress, printJson, printWarning, terminalSafe } from './output/terminal.js';
import { thenExit } from './runtime/then-exit.js';

interface AppFlags extends SettingFlags {
  json?: boolean;
  fromEpoch?: number;
}

const SHOWN_BYTES = 400;

async function add(folder: string, file: string, flags: AppFlags): Promise<void> {
  const { settings } = await settingsOf(folder, flags);
  if (!existsSync(settings.key)) {
    throw new PhalanxError('not-a-replica', `${settings.key}: no such file`, {
      remedy: "Name the folder of one replica. It holds that replica's key.",
    });
  }
  const { loadVersion } = await import('../execution/load-application.js');
  const { KeptCode } = await import('../node/kept-code.js');
  const { pack, warning } = await loadVersion(file);
  if (!pack) throw new UsageError(`"${file}" is built in, so every replica has it`);
  const kept = new KeptCode(settings.database);
  const added = kept.keep(pack);
  const { name: application, hash: applicationHash, modules } = pack;
  if (flags.json)
    return printJson({ application, applicationHash, file: kept.pathOf(pack.hash), added, warning });
  if (warning) printWarning(warning);
  const files = modules.length === 1 ? '1 file' : `${formatCount(modules.length)} files`;
  print(
    terminalSafe(
      `${folder} ${added ? 'now has' : 'has already'} "${application}" (${files}), with the hash ${applicationHash}.`,
    ),
  );
}

function describe({
  position,
  epoch,
  index,
  sealed,
  request,
  recorded,
  replayed,
  thrown,
}: Difference): string {
  const [a, b] = [recorded.value, replayed.value];
  // Long results are shown from shortly before they part.
  const parting = a.findIndex((byte, at) => byte !== b[at]);
  let from = Math.max(0, (parting < 0 ? a.length : parting) - SHOWN_BYTES / 2);
  while (from > 0 && ((a[from] ?? 0) & 0xc0) === 0x80) from--;
  const show = ({ refused, value }: Result): string =>
    `${refused ? 'refused: ' : ''}${from > 0 ? '…' : ''}${showStart(value.subarray(from), SHOWN_BYTES) || '(empty)'}`;
  return [
    `The first result that differs is at position ${position} (epoch ${epoch}, request ${index}${sealed ? ', sealed' : ''}).`,
    `  request    ${showStart(request, SHOWN_BYTES)}`,
    `  recorded   ${show(recorded)}`,
    `  this code  ${show(replayed)}`,
    ...(thrown === undefined ? [] : [`  it threw   ${terminalSafe(thrown)}`]),
  ].join('\n');
}

function differenceJson({ request, recorded, replayed, ...place }: Difference): object {
  const json = ({ refused, value }: Result): object => ({ refused, result: toBase64(value) });
  return { ...place, request: toBase64(request), recorded: json(recorded), replayed: json(replayed) };
}

async function check(file: string, folder: string, flags: AppFlags): Promise<void> {
  const { settings } = await settingsOf(folder, flags);
  const { loadVersion, termsOfVersion } = await import('../execution/load-application.js');
  const { checkAgainstHistory } = await import('../operator/check-application.js');
  const version = await loadVersion(file);
  if (version.warning) printWarning(version.warning);
  const progress = new Progress();
  const { position, unchecked, difference } = await checkAgainstHistory(settings, version.application, {
    fromEpoch: flags.fromEpoch,
    onProgress: (done, last) =>
      progress.update(() => `position ${formatCount(done)} of ${formatCount(last)}`),
  }).finally(() => progress.clear());
  if (difference) process.exitCode = EXIT_FAILED;
  if (flags.json)
    return printJson({
      ...termsOfVersion(version),
      position,
      unchecked,
      difference: difference ? differenceJson(difference) : null,
    });
  if (difference) print(describe(difference));
  else if (position === 0) print('The history is empty, so nothing was compared.');
  else if (unchecked[0]?.first === 1 && unchecked[0].last === position)
    print('The history is pruned, and no position follows a signed snapshot, so nothing was compared.');
  else
    print(
      `Every result ${unchecked.length > 0 ? 'that was checked ' : ''}is the same, up to position ${position}.`,
    );
  for (const { first, last } of unchecked)
    print(
      `Positions ${first} to ${last} were not checked, since the replica has pruned what it takes to run them.`,
    );
}

export function register(program: Command): void {
  const app = program
    .command('app')
    .description("give a replica its application's next version, or try one out");
  addSettingFlags(
    app
      .command('add')
      .description('give a replica a version to run once an epoch names it, also while the replica runs')
      .argument('<folder>', "the replica's folder")
      .argument('<file>', "the application's file, or a version from another replica's applications folder"),
    [],
  )
    .addOption(jsonOption())
    .action((folder, file, flags) => thenExit(add(folder, file, flags)));
  addSettingFlags(
    app
      .command('check')
      .description("run a replica's history on other code, and name the first result that differs")
      .argument('<file>', "the application's file")
      .argument('[folder]', "the replica's folder", replicaFolderIn(DEV_FOLDER, 0))
      .option('--from-epoch <n>', 'run earlier epochs on their own code', wholeNumber(0, 2 ** 32 - 1)),
    ['cluster'],
  )
    .addOption(jsonOption())
    .action((file, folder, flags) => thenExit(check(file, folder, flags)));
}
