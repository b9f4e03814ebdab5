// The results as plain text.
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Experiment, MethodResult } from './experiment.js';

const fixed = (value: number | null | undefined, digits: number): string => value?.toFixed(digits) ?? '-';

const COLUMNS: [top: string, bottom: string, cell: (result: MethodResult) => string][] = [
  ['', 'method', (r) => r.method],
  ['jumped', '%', (r) => fixed(r.withProposerOrder.jumpedOtherProposerPercent, 2)],
  ['front-runs', 'won %', (r) => fixed(r.withProposerOrder.frontRunsWonPercent, 1)],
  ['jumped', '% *', (r) => fixed(r.withoutProposerOrder.jumpedOtherProposerPercent, 2)],
  ['out of', 'seq. % *', (r) => fixed(r.withoutProposerOrder.outOfSequencePercent, 2)],
  ['normal', '%', (r) => fixed(r.pathPercent?.normal, 1)],
  ['safe', '%', (r) => fixed(r.pathPercent?.safe, 1)],
  ['forced', '%', (r) => fixed(r.pathPercent?.forced, 1)],
  ['delay', 'mean ms', (r) => fixed(r.addedDelayMs?.mean, 1)],
  ['delay', 'p99 ms', (r) => fixed(r.addedDelayMs?.p99, 0)],
  ['CPU us/', 'command', (r) => fixed(r.cpuUsPerCommand, 1)],
];

const LEGEND = `jumped       ahead of another proposer's command that every honest replica logged first
out of seq.  ahead of an earlier command of the same proposer, which is the paper's measure
delay        from a quorum's logs of a command being agreed to its place in the order
*            with the proposer-order stage off; with it on, no command is out of sequence`;

function section({ scenario, results }: Experiment): string {
  const rows = [
    COLUMNS.map(([top]) => top),
    COLUMNS.map(([, bottom]) => bottom),
    ...results.map((result) => COLUMNS.map(([, , cell]) => cell(result))),
  ];
  const widths = COLUMNS.map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)));
  const lines = rows.map((row) =>
    row.map((cell, column) => cell[column === 0 ? 'padEnd' : 'padStart'](widths[column] ?? 0)).join('  '),
  );
  const tolerated = faultsTolerated(scenario.replicas);
  const title =
    scenario.name +
    (scenario.faulty > tolerated ? ` (past the ${tolerated} tolerated: no promise holds)` : '');
  const notes = results
    .filter(({ unordered }) => unordered > 0)
    .map(
      ({ method, ordered, unordered }) =>
        `${method} never ordered ${unordered} of ${ordered + unordered} commands`,
    );
  return [title, ...[...lines, ...notes].map((line) => `  ${line}`)].join('\n');
}

export const formatTable = (experiments: readonly Experiment[]): string =>
  [...experiments.map(section), LEGEND].join('\n\n');
