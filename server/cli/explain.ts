import type { Command } from 'commander';
import { fetchLinks } from '../../sdk/fetch-links.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { PositionExplanation } from '../explain/schema.js';
import {
  absenceInWords,
  blockersInWords,
  commandInWords,
  heightInWords,
  notesInWords,
  offsetInWords,
  placeInWords,
} from '../explain/wording.js';
import { readEpochs } from '../node/files.js';
import { clusterOption, jsonOption, wholeNumber } from './flags/options.js';
import { viaOption } from './flags/via.js';
import { print } from './output/stdout.js';
import { formatColumns, printJson, printWarning, terminalSafe } from './output/terminal.js';

/** A member that never answers holds the command up for this long. */
const LINKS_TIMEOUT_MS = 2000;

interface ExplainFlags {
  cluster: string;
  via?: string[];
  json?: boolean;
}

const timeInWords = (us: number): string => new Date(us / 1000).toISOString();

const wrap = (text: string): string =>
  terminalSafe(text)
    .replace(/(.{1,100})(?: |$)/g, '$1\n')
    .trimEnd();

function describe(explanation: PositionExplanation): string {
  const { position, digest, proposer, sequence, path, strategy, epoch, timestamp, reason, logged, pick } =
    explanation;
  const facts = [
    ['Position', position],
    ...(epoch > 0 ? [['Epoch', epoch]] : []),
    ['Command', digest],
    ['Proposer', `${proposer}, sequence ${sequence}`],
    ['Agreed time', timeInWords(timestamp)],
    ['Picked', `at ${heightInWords(explanation)}, on the ${path} path of the ${strategy} strategy`],
    ...(explanation.switch ? [['Switch', `yes, and ${explanation.switch}`]] : []),
    ...(explanation.sealed ? [['Sealed', `yes, and ${explanation.sealed.verdict}`]] : []),
  ];
  const rows = logged.map((entry, place) => {
    const front = pick?.fronts[place];
    return [
      explanation.replicas[place] ?? '?',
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
    ...(explanation.pruned
      ? []
      : [`Stamps are against the trusted timestamp, ${timeInWords(pick?.low ?? timestamp)}.`]),
  ].join('\n\n');
}

async function run(position: number, flags: ExplainFlags): Promise<void> {
  const epochs = readEpochs(flags.cluster);
  await fetchLinks(epochs, LINKS_TIMEOUT_MS, flags.via);
  const { askForExplanation } = await import('../operator/ask-explanation.js');
  const { explanation, from } = await askForExplanation(epochs.newest, position);
  if (from.length <= faultsTolerated(epochs.newest.replicas.length)) {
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
    .addOption(viaOption())
    .addOption(jsonOption())
    .action(run);
}
