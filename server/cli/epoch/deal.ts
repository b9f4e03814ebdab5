import { join } from 'node:path';
import type { Command } from 'commander';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { PRIVATE_FILE, PRIVATE_FOLDER, replaceJsonFile } from '../../node/files.js';
import { PlanFile } from '../../node/plan-file.js';
import { createTogether } from '../../operator/new-files.js';
import { jsonOption } from '../flags/options.js';
import { print } from '../output/stdout.js';
import { printJson } from '../output/terminal.js';

async function run(path: string, { out, json }: { out: string; json?: boolean }): Promise<void> {
  const file = PlanFile.read(path);
  if (!file.needsDeal)
    throw new PhalanxError('bad-plan', `${path} needs no threshold keys, or has them already`);
  const { deal } = await import('../../operator/epochs/deal.js');
  const { dealt, shares } = deal(file);
  const paths = shares.map(({ member }) => {
    const owner = file.epochs.numberOf(member) ?? `newcomer-${member.slice(0, 8)}`;
    return join(out, `share-${owner}-${dealt.epochId.slice(0, 8)}.json`);
  });
  await createTogether(
    (files) => {
      files.folder(out, PRIVATE_FOLDER);
      for (const [place, share] of shares.entries()) files.json(paths[place] as string, share, PRIVATE_FILE);
    },
    () => replaceJsonFile(path, dealt),
  );
  if (json) return printJson({ epochId: dealt.epochId, shares: paths });
  print(`${path} now has threshold certificates, and can be signed. Its id is ${dealt.epochId}.`);
  print(
    `Send each operator their share in secret, for the "keys" folder of their replica, and erase it here:`,
  );
  for (const sharePath of paths) print(`  ${sharePath}`);
}

export function registerDeal(epoch: Command): void {
  epoch
    .command('deal')
    .description('deal the threshold keys that a plan needs; whoever runs it sees every share')
    .argument('<plan>', 'the plan file, which is changed')
    .option('--out <folder>', 'where to write the shares', 'shares')
    .addOption(jsonOption())
    .action(run);
}
