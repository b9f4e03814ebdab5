import type { Command } from 'commander';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { PositionExplanation } from '../explain/schema.js';
import {
  absenceInWords,
  blockersInWords,
  commandInWords,
  notesInWords,
  offsetInWords,
  placeInWords,
} from '../explain/wording.js';
import { readClusterFile } from '../node/files.js';
import { clusterOption, jsonOption, wholeNumber } from './flags/options.js';
import { print } from './output/stdout.js';
import { formatColumns, printJson, printWarning, terminalSafe } from './output/terminal.js';

interface ExplainFlags {
  cluster: string;
  json?: boolean;
}

const timeInWords = (us: number): string => new Date(us / 1000).toISOString();

const wrap = (text: string): string =>
  terminalSafe(text)
    .replace(/(.{1,100})(?: |$)/g, '$1\n')
    .trimEnd();

function describe(explanation: PositionExplanation): string {
  const { position, digest, proposer, sequence, path, strategy, height, timestamp, reason, logged, pick } =
    explanation;
  const facts = [
    ['Position', position],
    ['Command', digest],
    ['Proposer', `${proposer}, sequence ${sequence}`],
    ['Agreed time', timeInWords(timestamp)],
    ['Picked', `at height ${height}, on the ${path} path of the ${strategy} strategy`],
    ...(explanation.sealed ? [['Sealed', `yes, and ${explanation.sealed.verdict}`]] : []),
  ];
  const rows = logged.map((entry, replica) => {
    const front = pick?.fronts[replica];
    return [
      replica,
      entry ? placeInWords(entry) : absenceInWords(explanation),
      entry ? offsetInWords(entry.timestamp, explanation) : '-',
      front ? commandInWords(front, digest) : '-',
      entry ? notesInWords(entry) : '',
    ];
  });
  const blockers = blockersInWords(explanation);
  return [
    formatColumns(facts),
    formatColumns([['REPLICA', 'LOGGED IN', 'STAMP', 'ITS FRONT THEN', ''], ...rows]),
    wrap(reason),
    ...(blockers ? [wrap(blockers)] : []),
    `Stamps are against the trusted timestamp, ${timeInWords(pick?.low ?? timestamp)}.`,
  ].join('\n\n');
}

async function run(position: number, flags: ExplainFlags): Promise<void> {
  const cluster = readClusterFile(flags.cluster);
  const { askForExplanation } = await import('../operator/ask-explanation.js');
  const { explanation, from } = await askForExplanation(cluster, position);
  if (from.length <= faultsTolerated(cluster.replicas.length)) {
    printWarning(
      `only replica ${from.join(', ')} gave this account, which is too few to include an honest one for sure`,
    );
  }
  if (flags.json) printJson({ ...explanation, from });
  else print(describe(explanation));
}

export function register(program: Command): void {
  program
    .command('explain')
    .description('show where each replica logged a command, and why the rule picked it then')
    .argument('<position>', 'a position in the order', wholeNumber(1))
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
