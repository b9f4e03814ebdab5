import { type Command, Option } from 'commander';
import { STRATEGIES, type Strategy } from '../../sdk/protocol/cluster.js';
import { readWholeFile } from '../node/files.js';
import { parseStream, replay } from '../ordering/stream.js';
import { printJson } from './output/terminal.js';

interface ReplayFlags {
  strategy: Strategy;
  json?: boolean;
}

function run(file: string, { strategy }: ReplayFlags): void {
  const { order, open, parked } = replay(parseStream(readWholeFile(file), file), strategy);
  printJson({ order });
  if (open + parked > 0) {
    console.error(
      `Left without a position: ${open} waiting for logs, ${parked} for their proposer's earlier commands.`,
    );
  }
}

export function register(program: Command): void {
  program
    .command('replay')
    .description('order a log stream file with the rule that replicas run')
    .argument('<stream>', 'a JSON file of agreed logs')
    .addOption(new Option('--strategy <name>', 'the ordering strategy').choices(STRATEGIES).default('anchor'))
    .option('--json', 'print JSON, as this command always does')
    .action(run);
}
