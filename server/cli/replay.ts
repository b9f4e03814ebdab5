import { readFile } from 'node:fs/promises';
import { type Command, Option } from 'commander';
import { STRATEGIES, type Strategy } from '../../sdk/protocol/cluster.js';
import { parseStream, replay } from '../ordering/stream.js';

interface ReplayOptions {
  strategy: Strategy;
  json?: boolean;
}

async function run(file: string, { strategy }: ReplayOptions): Promise<void> {
  const { order, open, parked } = replay(parseStream(await readFile(file), file), strategy);
  console.log(JSON.stringify({ order }));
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
