import { type Command, InvalidArgumentError } from 'commander';
import { fetchLinksFrom } from '../../sdk/fetch-links.js';
import { fromHex } from '../../sdk/protocol/bytes.js';
import { PATHS } from '../../sdk/protocol/commitment.js';
import type { AuditReport, Place, SeedCheck } from '../audit/report.js';
import { readEpochs } from '../node/files.js';
import { clusterOption, jsonOption, wholeNumber } from './flags/options.js';
import { viaOption } from './flags/via.js';
import { EXIT_FAILED, UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { formatColumns, formatCount, Progress, printJson, terminalSafe } from './output/terminal.js';

interface AuditFlags {
  cluster: string;
  replica: number;
  via?: string[];
  timeout: number;
  seed?: Map<number, Uint8Array>;
  fromSnapshot?: boolean;
  json?: boolean;
}

const TREATMENTS: Record<keyof AuditReport['sealing'], [label: string, check: string]> = {
  open: ['open', 'each seed gives its whole envelope'],
  void: ['void', "on f+1 replicas' word; a sender can refute that with --seed"],
  stale: ['stale', 'sealed for another epoch'],
  refusedPlain: ['plain', 'refused, since sealing is required'],
};

const SEED_FINDINGS: Record<SeedCheck['finding'], string> = {
  refutes: 'opens the envelope, so the verdict void is wrong',
  'does-not-open': 'does not open the envelope, so it proves nothing',
  'not-void': 'was not needed, since the command is not void',
  'not-reached': 'was not tried, since the audit did not cover that position',
};

function addSeed(text: string, earlier = new Map<number, Uint8Array>()): Map<number, Uint8Array> {
  const [, digits, hex] = /^(\d+)=([0-9a-f]{64})$/i.exec(text.trim()) ?? [];
  if (!digits || !hex) throw new InvalidArgumentError('Expected a position, =, and a seed of 64 hex digits.');
  const position = wholeNumber(1)(digits);
  if (earlier.has(position)) throw new InvalidArgumentError(`Position ${position} has a seed already.`);
  return earlier.set(position, fromHex(hex.toLowerCase()));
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
  const after = report.fromSnapshot?.position;
  if (report.verdict === 'verified') {
    const evidence = `${formatCount(report.logs)} certified logs in ${formatCount(report.blocks)} decided blocks`;
    if (after === report.positions)
      return `Verified from a snapshot: no signed position follows it, so none was checked.`;
    if (after !== undefined)
      return `Verified from a snapshot: the signed positions ${formatCount(after + 1)} to ${positions} follow from ${evidence}.`;
    return `Verified: all ${positions} signed positions follow from ${evidence}.`;
  }
  const reason = terminalSafe(report.reason);
  if (report.verdict === 'differs') {
    const rows = [placeRow('  the rule gives', report.derived), placeRow('  signed', report.signed)];
    return `Position ${report.position} differs: ${reason}.\n${formatColumns(rows)}`;
  }
  if (report.verdict === 'misjudged') return `Position ${report.position} is misjudged: ${reason}.`;
  const checked =
    after === undefined
      ? `The first ${positions} of ${formatCount(report.signedPositions)} signed positions match.`
      : `After the snapshot, the first ${formatCount(report.positions - after)} signed positions match.`;
  if (report.verdict === 'incomplete') return `Incomplete: ${reason}.\n${checked}`;
  return `Broken, so more than f replicas are faulty: ${reason}.\n${checked}`;
}

function describeStart(report: AuditReport, { fromSnapshot: isAsked }: AuditFlags): string {
  const { position = 0, epoch, replicas = [] } = report.fromSnapshot ?? {};
  const lines = [
    position > 0 &&
      `Positions 1 to ${formatCount(position)} were not checked. They rest on a snapshot of epoch ${epoch}, which replicas ${replicas.join(', ')} signed.`,
    report.verdict === 'incomplete' &&
      report.pruned &&
      (isAsked
        ? 'The replicas pruned what the audit needed, each time that it began. Try again when the cluster is less busy, or have one replica keep more.'
        : 'A whole audit needs a replica that keeps all of the history. Add --from-snapshot to check what follows the oldest signed snapshot.'),
  ];
  return lines.filter(Boolean).join('\n');
}

function describeEpochs({ epochs, switches, signedPositions }: AuditReport): string {
  const rows = epochs.map(({ epoch, id, after, replicas, restart }) => {
    const last = epochs[epoch + 1]?.after ?? signedPositions;
    const positions =
      last > after ? `positions ${formatCount(after + 1)} to ${formatCount(last)}` : 'no positions';
    return [
      `  epoch ${epoch}`,
      id.slice(0, 12),
      positions,
      `replicas ${replicas.join(', ')}`,
      restart ? "a restart, on the cluster file's word" : '',
    ];
  });
  const refused = switches.refused > 0 ? `\n  refused switches: ${formatCount(switches.refused)}` : '';
  return `Epochs\n${formatColumns(rows)}${refused}`;
}

function describe(report: AuditReport, flags: AuditFlags): string {
  const checked = report.positions - (report.fromSnapshot?.position ?? 0);
  const paths = PATHS.map((path) => [
    `  ${path}`,
    formatCount(report.paths[path]),
    percent(report.paths[path], checked),
  ]);
  const sealing = (Object.keys(TREATMENTS) as (keyof typeof TREATMENTS)[])
    .filter((name) => report.sealing[name] > 0)
    .map((name) => [`  ${TREATMENTS[name][0]}`, formatCount(report.sealing[name]), TREATMENTS[name][1]]);
  const seeds = report.seeds.map(
    ({ position, finding }) => `The seed for position ${position} ${SEED_FINDINGS[finding]}.`,
  );
  const suspicion = report.suspicion.map(({ replica, pairs, reversed, standsOut }) => [
    `  replica ${replica}`,
    percent(reversed, pairs),
    `${formatCount(reversed)} of ${formatCount(pairs)}`,
    standsOut ? 'stands out' : '',
  ]);
  const proofs = report.proofs.map(({ replica, detail }) => [`  replica ${replica}`, detail]);
  const sources = report.sources.map(({ replica, kind, detail }) => [`  replica ${replica}`, kind, detail]);
  const down = report.sources.filter(({ kind }) => kind === 'unavailable');
  const isUnanswered = down.length === report.epochs.at(-1)?.replicas.length;
  const sections = [
    verdictOf(report),
    describeStart(report, flags),
    isUnanswered &&
      'If these members have all been replaced, name a present one with --via, or take a newer cluster file.',
    seeds.join('\n'),
    report.epochs.length + report.switches.refused > 1 && describeEpochs(report),
    checked > 0 && `Paths\n${formatColumns(paths)}`,
    sealing.length > 0 && `Sealing\n${formatColumns(sealing)}`,
    report.logs + proofs.length > 0 && `Proof of misbehaviour\n${formatColumns(proofs) || '  none'}`,
    report.logs > 0 &&
      `Suspicion, not proof: neighbours in a log that most others have the other way round\n${formatColumns(suspicion)}`,
    sources.length > 0 && `Replicas that failed as a source\n${formatColumns(sources)}`,
  ];
  return sections.filter(Boolean).join('\n\n');
}

async function run(flags: AuditFlags): Promise<void> {
  const epochs = readEpochs(flags.cluster);
  const timeoutMs = flags.timeout * 1000;
  const highest = epochs.all.reduce((most, { numbers }) => Math.max(most, ...numbers), 0);
  if (flags.replica > highest)
    throw new UsageError(`--replica: the replicas are numbered 0 to ${highest} in this cluster file`);
  const [{ audit }, { HttpSource }] = await Promise.all([
    import('../audit/audit.js'),
    import('../audit/http-source.js'),
  ]);
  const progress = new Progress();
  progress.update(() => 'Asking the replicas where the history ends');
  const report = await audit({
    epochs,
    sourceAt: (api) => new HttpSource(api, epochs.first.id, timeoutMs),
    async askOthers() {
      await Promise.all((flags.via ?? []).map((api) => fetchLinksFrom(api, epochs, timeoutMs)));
    },
    firstSource: flags.replica,
    seeds: flags.seed,
    fromSnapshot: flags.fromSnapshot,
    onProgress: ({ positions, signedPositions, blocks }) =>
      progress.update(
        () =>
          `${formatCount(positions)} of ${formatCount(signedPositions)} positions checked, ${formatCount(blocks)} blocks read`,
      ),
  }).finally(() => progress.clear());
  if (flags.json) printJson(report);
  else print(describe(report, flags));
  if (report.verdict !== 'verified') process.exitCode = EXIT_FAILED;
}

export function register(program: Command): void {
  program
    .command('audit')
    .description('derive the order again from certified logs, and compare it with the signed commitments')
    .addOption(clusterOption())
    .addOption(viaOption())
    .option('--replica <number>', 'the replica to read from first', wholeNumber(0), 0)
    .option('--timeout <seconds>', 'how long a replica may take over one page', wholeNumber(1, 3600), 10)
    .option('--seed <position=hex>', "a sender's seed, to refute the verdict void; may be repeated", addSeed)
    .option('--from-snapshot', 'check only what follows the oldest snapshot that f+1 members have signed')
    .addOption(jsonOption())
    .action(run);
}
