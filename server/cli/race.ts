import { tmpdir } from 'node:os';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { stopSignal } from '../local/stop-signal.js';
import { readWholeFile } from '../node/files.js';
import { CASE_NAMES, CASES, type CaseName } from '../race/cases.js';
import { type Delays, drawDelays, NETWORKS, type NetworkName } from '../race/delays.js';
import type { CaseResult } from '../race/run.js';
import { parseLatencyMatrix } from '../simulation/latency-matrix.js';
import { LAN } from '../simulation/scenario.js';
import { jsonOption, listOf, wholeNumber } from './flags/options.js';
import { UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { formatColumns, formatCount, Progress, printJson, printWarning } from './output/terminal.js';

interface RaceFlags {
  network?: NetworkName;
  latencies?: string;
  cases?: CaseName[];
  victims: number;
  rate: number;
  replicas: number;
  clients: number;
  seed: number;
  dir: string;
  json?: boolean;
}

/** A commit takes about ten one-way delays, and a replica answers a POST within 15 s. */
const MAX_ROUND_TRIP_MS = 1000;

/** Past this, the machine's queues decide more races on a LAN than its delays do. */
const NOTABLY_LATE_MS = LAN.maxDelayMs;

const LEGEND = `Read: the front-runner quoted the victim's nonce, so it knew the content.
Won: it did so at an earlier position than the victim's.
Blind, ahead: it raced a sealed command that it could not read yet, and came first.`;

function caseName(text: string): CaseName {
  const name = CASE_NAMES.find((known) => known === text);
  if (name) return name;
  throw new InvalidArgumentError(`Expected any of ${CASE_NAMES.join(', ')}.`);
}

function networksOf(flags: RaceFlags): [name: string, delays: Delays][] {
  const { network, latencies } = flags;
  if (latencies === undefined) {
    const names = network ? [network] : (Object.keys(NETWORKS) as NetworkName[]);
    return names.map((name) => [name, drawDelays(name, flags)]);
  }
  const matrix = parseLatencyMatrix(readWholeFile(latencies), latencies);
  if (matrix.roundTripMs.flat().some((ms) => ms > MAX_ROUND_TRIP_MS))
    throw new UsageError(`${latencies}: a race takes round trips of up to ${MAX_ROUND_TRIP_MS} ms`);
  return [['matrix', drawDelays(matrix, flags)]];
}

function tabulate(network: string, results: readonly CaseResult[]): string {
  const share = (part: number, whole: number): string =>
    `${formatCount(part)} (${((100 * part) / whole).toFixed(1)}%)`;
  return formatColumns([
    [network.toUpperCase(), 'Victims', 'Read', 'Won', 'Blind, ahead'],
    ...results.map(({ case: name, victims, read, won, blind, blindAhead }) => [
      CASES[name].description,
      formatCount(victims),
      formatCount(read),
      share(won, victims),
      blind > 0 ? share(blindAhead, victims) : '',
    ]),
  ]);
}

async function race(flags: RaceFlags): Promise<void> {
  const { victims, rate, seed, dir: directory, json } = flags;
  const networks = networksOf(flags);
  // In the table's order, so that the front-runner is started again only once, for the control.
  const cases = CASE_NAMES.filter((name) => flags.cases?.includes(name) ?? true);
  const { runRace } = await import('../race/run.js');
  const signal = stopSignal();
  const line = new Progress();
  const reports: { network: string; delays: Delays; results: CaseResult[] }[] = [];
  for (const [network, delays] of networks) {
    const progress = (name: CaseName, answered: number): void =>
      line.update(() => `${network}: ${CASES[name].description}: ${formatCount(answered)} victims`);
    const results = await runRace({ delays, cases, victims, rate, seed, directory }, { signal, progress })
      .catch((error: unknown) => {
        throw signal.aborted ? new PhalanxError('interrupted', 'the race was interrupted') : error;
      })
      .finally(() => line.clear());
    reports.push({ network, delays, results });
    if (!json) print(`${tabulate(network, results)}\n`);
    const lateMs = Math.max(...results.map((result) => result.lateMs));
    if (lateMs > NOTABLY_LATE_MS)
      printWarning(
        `the machine is too busy to keep the delays, and added ${lateMs} ms to them: try a lower --rate`,
      );
  }
  if (json) printJson(reports);
  else print(LEGEND);
}

export function register(program: Command): void {
  program
    .command('race')
    .description('count how often a faulty replica front-runs its victims, on real replica processes')
    .addOption(new Option('--network <name>', 'run only this network').choices(Object.keys(NETWORKS)))
    .addOption(
      new Option('--latencies <file>', 'in place of both: a CSV matrix of round trips in ms').conflicts(
        'network',
      ),
    )
    .option('--cases <names>', `run only these victims: ${CASE_NAMES.join(', ')}`, listOf(caseName))
    .option('--victims <n>', 'requests for each case', wholeNumber(1, 100_000), 1000)
    .option('--rate <n>', 'victims a second', wholeNumber(1, 10_000), 100)
    .option('--replicas <n>', 'replicas to start', wholeNumber(4, 16), 4)
    .option('--clients <n>', 'clients, each with its own delays', wholeNumber(1, 64), 16)
    .option('--seed <n>', 'draws the delays', wholeNumber(0, 2 ** 31 - 1), 1)
    .option('--dir <folder>', 'where the temporary data goes', tmpdir())
    .addOption(jsonOption())
    .action(race);
}
