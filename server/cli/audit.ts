import type { Command } from 'commander';
import { PATHS } from '../../sdk/protocol/commitment.js';
import type { AuditReport, Place } from '../audit/report.js';
import { readClusterFile } from '../node/files.js';
import { clusterOption, jsonOption, wholeNumber } from './flags/options.js';
import { EXIT_FAILED, UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { formatColumns, formatCount, Progress, printJson, terminalSafe } from './output/terminal.js';

interface AuditFlags {
  cluster: string;
  replica: number;
  timeout: number;
  json?: boolean;
}

const percent = (part: number, whole: number): string =>
  whole ? `${((100 * part) / whole).toFixed(1)}%` : '-';

const placeRow = (label: string, { digest, path, timestamp }: Place): (string | number)[] => [
  label,
  digest,
  path,
  timestamp,
];

function verdictOf(report: AuditReport): string {
  const positions = formatCount(report.positions);
  if (report.verdict === 'verified') {
    const evidence = `${formatCount(report.logs)} certified logs in ${formatCount(report.blocks)} decided blocks`;
    return `Verified: all ${positions} signed positions follow from ${evidence}.`;
  }
  const reason = terminalSafe(report.reason);
  if (report.verdict === 'differs') {
    const rows = [placeRow('  the rule gives', report.derived), placeRow('  signed', report.signed)];
    return `Position ${report.position} differs: ${reason}.\n${formatColumns(rows)}`;
  }
  const checked = `The first ${positions} of ${formatCount(report.signedPositions)} signed positions match.`;
  if (report.verdict === 'incomplete') return `Incomplete: ${reason}.\n${checked}`;
  return `Broken, so more than f replicas are faulty: ${reason}.\n${checked}`;
}

function describe(report: AuditReport): string {
  const paths = PATHS.map((path) => [
    `  ${path}`,
    formatCount(report.paths[path]),
    percent(report.paths[path], report.positions),
  ]);
  const suspicion = report.suspicion.map(({ replica, pairs, reversed, standsOut }) => [
    `  replica ${replica}`,
    percent(reversed, pairs),
    `${formatCount(reversed)} of ${formatCount(pairs)}`,
    standsOut ? 'stands out' : '',
  ]);
  const proofs = report.proofs.map(({ replica, detail }) => [`  replica ${replica}`, detail]);
  const sources = report.sources.map(({ replica, kind, detail }) => [`  replica ${replica}`, kind, detail]);
  const sections = [
    verdictOf(report),
    report.positions > 0 && `Paths\n${formatColumns(paths)}`,
    report.logs + proofs.length > 0 && `Proof of misbehaviour\n${formatColumns(proofs) || '  none'}`,
    report.logs > 0 &&
      `Suspicion, not proof: neighbours in a log that most others have the other way round\n${formatColumns(suspicion)}`,
    sources.length > 0 && `Replicas that failed as a source\n${formatColumns(sources)}`,
  ];
  return sections.filter(Boolean).join('\n\n');
}

async function run(flags: AuditFlags): Promise<void> {
  const cluster = readClusterFile(flags.cluster);
  if (flags.replica >= cluster.replicas.length) {
    throw new UsageError(`--replica: the replicas are numbered 0 to ${cluster.replicas.length - 1}`);
  }
  const [{ audit }, { HttpSource }] = await Promise.all([
    import('../audit/audit.js'),
    import('../audit/http-source.js'),
  ]);
  const progress = new Progress();
  progress.update(() => 'Asking the replicas where the history ends');
  const report = await audit({
    cluster,
    sources: cluster.replicas.map(({ api }) => new HttpSource(api, cluster.id, flags.timeout * 1000)),
    firstSource: flags.replica,
    onProgress: ({ positions, signedPositions, blocks }) =>
      progress.update(
        () =>
          `${formatCount(positions)} of ${formatCount(signedPositions)} positions checked, ${formatCount(blocks)} blocks read`,
      ),
  }).finally(() => progress.clear());
  if (flags.json) printJson(report);
  else print(describe(report));
  if (report.verdict !== 'verified') process.exitCode = EXIT_FAILED;
}

export function register(program: Command): void {
  program
    .command('audit')
    .description('derive the order again from certified logs, and compare it with the signed commitments')
    .addOption(clusterOption())
    .option('--replica <index>', 'the replica to read from first', wholeNumber(0), 0)
    .option('--timeout <seconds>', 'how long a replica may take over one page', wholeNumber(1, 3600), 10)
    .addOption(jsonOption())
    .action(run);
}
