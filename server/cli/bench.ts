import { tmpdir } from 'node:os';
import { type Command, Option } from 'commander';
import { CERTIFICATE_KINDS, faultsTolerated, MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { drawChart } from '../bench/chart.js';
import { SERIAL_BYTES } from '../bench/load.js';
import type { BenchPlan, BenchResult } from '../bench/run.js';
import { delaysBetween, SERIES } from '../bench/series.js';
import { stopSignal } from '../local/stop-signal.js';
import { readEpochs, readWholeFile } from '../node/files.js';
import { parseLatencyMatrix } from '../simulation/latency-matrix.js';
import { jsonOption, listOf, wholeNumber } from './flags/options.js';
import { asUsage, UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { formatColumns, formatCount, Progress, printJson } from './output/terminal.js';
import { writeChart } from './output/write-chart.js';

interface BenchFlags extends Omit<BenchPlan, 'cluster' | 'directory' | 'delaysMs'> {
  cluster?: string;
  dir: string;
  latencies?: string;
  sites?: string[];
  series?: keyof typeof SERIES;
  svg?: string;
  json?: boolean;
}

const megabytes = (bytes: number): string => `${formatCount(Math.round(bytes / 1e6))} MB`;
const percent = (part: number, whole: number): string => `${Math.round((100 * part) / whole)}%`;

function describe(result: BenchResult): string {
  const {
    requestsPerSecond,
    ceilingRequestsPerSecond: ceiling,
    peakRequestsPerSecond: peak,
    replicas,
  } = result;
  const ofCeiling = (rate: number): string =>
    `${formatCount(rate)} requests/s, ${percent(rate, ceiling)} of the ceiling`;
  const largest = (field: 'memoryBytes' | 'diskBytes'): number =>
    Math.max(...replicas.map((usage) => usage[field] ?? 0));
  const diskShare = (largest('diskBytes') / (result.totalRequests * result.requestBytes)).toFixed(2);
  const rows = [
    [
      'Set-up',
      `${replicas.length} replicas running, ${result.proposers} proposers, ${result.sealed ? 'sealed ' : ''}batches of ${result.batch}, ${result.requestBytes} bytes a request`,
    ],
    ['Throughput', ofCeiling(requestsPerSecond)],
    ['Latency', `${result.p50Ms} ms median, ${result.p99Ms} ms at p99`],
    peak && ['Peak', ofCeiling(peak)],
    ['Ceiling', `${formatCount(ceiling)} requests/s on ${result.ceiling.cores} cores`],
    ['CPU', `${result.cpuUsPerRequest} µs a request, replicas and load together`],
    ['Memory', `at most ${megabytes(largest('memoryBytes'))} a replica`],
    largest('diskBytes') && [
      'Disk',
      `at most ${megabytes(largest('diskBytes'))} a replica, ${diskShare} times the requests`,
    ],
    ['Page', `${result.pageMs} ms for 100 commitments`],
    result.restartMs && ['Restart', `${result.restartMs} ms`],
    [
      'Checked',
      `${formatCount(result.totalRequests)} requests are held once each; ${formatCount(result.failedRequests)} failed`,
    ],
  ];
  return formatColumns(rows.filter((row) => Array.isArray(row)));
}

const tabulate = (results: readonly BenchResult[]): string =>
  formatColumns([
    ['System', 'Proposers', 'Batch', 'Requests/s', 'Median ms', 'p99 ms', 'Peak requests/s'],
    ...results.map(
      ({
        system,
        sealed,
        proposers,
        batch,
        requestsPerSecond,
        p50Ms,
        p99Ms,
        peakRequestsPerSecond: peak,
      }) => [
        system === 'phalanx' ? `Phalanx${sealed ? ', sealed' : ''}` : 'Plain HotStuff',
        proposers,
        batch,
        formatCount(requestsPerSecond),
        p50Ms,
        p99Ms,
        peak ? formatCount(peak) : '',
      ],
    ),
  ]);

function planOf(flags: BenchFlags): BenchPlan {
  const { cluster, dir, latencies, sites, replicas, down } = flags;
  if (sites && !latencies) throw new UsageError('--sites needs --latencies');
  if (flags.svg && flags.series !== 'curve') throw new UsageError('--svg needs --series curve');
  if (flags.sealed && flags.format === 1) throw new UsageError('--format 1 has no sealing');
  if (down > faultsTolerated(replicas))
    throw new UsageError(`${replicas} replicas cannot order with ${down} down`);
  const matrix =
    latencies === undefined ? undefined : parseLatencyMatrix(readWholeFile(latencies), latencies);
  return {
    ...flags,
    cluster: cluster === undefined ? undefined : readEpochs(cluster),
    directory: dir,
    delaysMs: matrix && asUsage(() => delaysBetween(matrix, sites, replicas)),
  };
}

async function bench(flags: BenchFlags): Promise<void> {
  const plan = planOf(flags);
  const { runBench } = await import('../bench/run.js');
  const signal = stopSignal();
  const progress = new Progress();
  let [runs, text] = [0, (): string => ''];
  const redraw = setInterval(() => progress.update(text), 250);
  const stage = (name: string, answered?: () => number): void => {
    text = () =>
      `${flags.series ? `Run ${runs}: ` : ''}${name}${answered ? `: ${formatCount(answered())} requests` : ''}`;
  };
  const run = (change: Partial<BenchPlan>): Promise<BenchResult> => {
    runs++;
    return runBench({ ...plan, ...change }, { signal, stage });
  };
  const outcome = await (flags.series ? SERIES[flags.series](run) : run({}))
    .catch((error: unknown) => {
      throw signal.aborted ? new PhalanxError('interrupted', 'the benchmark was interrupted') : error;
    })
    .finally(() => {
      clearInterval(redraw);
      progress.clear();
    });
  if (flags.json) printJson(outcome);
  else print(Array.isArray(outcome) ? tabulate(outcome) : describe(outcome));
  if (flags.svg && Array.isArray(outcome)) writeChart(flags.svg, drawChart(outcome));
}

export function register(program: Command): void {
  const local = (flags: string, description: string): Option =>
    new Option(flags, description).conflicts('cluster');
  program
    .command('bench')
    .description('measure throughput and latency on real replica processes')
    .option('--cluster <file>', 'measure this running cluster, which keeps the requests for good')
    .addOption(
      local('--replicas <n>', 'replicas to start').argParser(wholeNumber(4, MAX_REPLICAS)).default(4),
    )
    .option('--proposers <n>', 'clients, each with its own key', wholeNumber(1, 256), 4)
    .option('--batch <n>', 'requests in a command', wholeNumber(1, 4096), 200)
    .option('--request-bytes <n>', 'the size of a request', wholeNumber(SERIAL_BYTES, 2 ** 20), 128)
    .option('--warm-up-seconds <n>', 'how long to run at full load first', wholeNumber(1, 3600), 12)
    .option('--seconds <n>', 'how long to measure', wholeNumber(1, 3600), 8)
    .option('--rate <n|max>', 'requests a second; unless given, 60% of the peak', (text) =>
      text === 'max' ? text : wholeNumber(1)(text),
    )
    .option('--in-flight <n>', 'the most commands that a proposer has in flight', wholeNumber(1, 65_536))
    .option('--history <n>', 'requests to order before measuring', wholeNumber(0), 0)
    .addOption(local('--down <n>', 'replicas to stop before measuring').argParser(wholeNumber(0)).default(0))
    .addOption(
      local('--certificates <kind>', 'the kind of certificate').choices(CERTIFICATE_KINDS).default('ed25519'),
    )
    .addOption(new Option('--sealed', 'seal every command').conflicts('baseline'))
    .addOption(
      local(
        '--format <n>',
        'with 1, the terms of version 0.1: no sealing, and the strategy anchor',
      ).argParser(wholeNumber(1, 2)),
    )
    .addOption(local('--baseline', 'measure plain HotStuff, with no fair ordering').default(false))
    .addOption(
      local('--latencies <file>', 'delay the links between replicas by a CSV matrix of round trips in ms'),
    )
    .option(
      '--sites <names>',
      "the replicas' sites in that matrix, such as california,frankfurt,london,tokyo",
      listOf(String),
    )
    .addOption(
      local('--series <name>', "several runs: the paper's table, or a curve of latency").choices(
        Object.keys(SERIES),
      ),
    )
    .option('--svg <file>', 'draw the curve')
    .option('--dir <folder>', 'where the temporary data goes, a few GB of it', tmpdir())
    .addOption(jsonOption())
    .action(bench);
}
