import { type Command, InvalidArgumentError, Option } from 'commander';
import { faultsTolerated, MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { readWholeFile } from '../node/files.js';
import { drawChart } from '../simulation/chart.js';
import { runExperiment } from '../simulation/experiment.js';
import { parseLatencyMatrix } from '../simulation/latency-matrix.js';
import { METHODS, type Method } from '../simulation/measure.js';
import { PRESETS, type PresetName } from '../simulation/presets.js';
import {
  ATTACKS,
  type Attack,
  DEFAULT_SCENARIO,
  LAN,
  REPLICA_ATTACKS,
  type Scenario,
  WAN,
} from '../simulation/scenario.js';
import { DEFAULT_SEARCH_ENTRIES } from '../simulation/search/search.js';
import { formatTable } from '../simulation/table.js';
import { jsonOption, wholeNumber } from './flags/options.js';
import { UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { printJson } from './output/terminal.js';
import { writeChart } from './output/write-chart.js';

/** A run is held in memory whole, and these keep it within Node's heap. */
const MAX_ENTRIES = 1_000_000;
const MAX_BATCHES = 1_000_000;
const MAX_SEARCH_ENTRIES = 1_000_000_000;

interface SimulateFlags {
  preset?: PresetName;
  replicas: number;
  faulty?: number;
  attack: readonly Attack[];
  proposers: number;
  rate: number;
  latencies?: string;
  intervalMs?: number;
  maxDelayMs: number;
  jitterMs?: number;
  lateBatches: number;
  curl?: boolean;
  commands?: number;
  searchEntries: number;
  strategy: readonly Method[];
  seed: number;
  runs: number;
  chart?: string;
  json?: boolean;
}

const numberIn =
  (min: number, max: number) =>
  (text: string): number => {
    if (/^\d*\.?\d+$/.test(text.trim()) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Expected a number from ${min} to ${max}.`);
  };

const someOf =
  <T extends string>(choices: readonly T[]) =>
  (text: string): T[] =>
    [...new Set(text.split(/[+,]/).map((name) => name.trim()))].map((name) => {
      const choice = choices.find((known) => known === name);
      if (choice) return choice;
      throw new InvalidArgumentError(`Expected one or more of ${choices.join(', ')}.`);
    });

function scenarioOf(flags: SimulateFlags): Scenario {
  const {
    replicas,
    attack: attacks,
    proposers,
    commands = DEFAULT_SCENARIO.commands,
    rate,
    maxDelayMs,
    lateBatches,
    curl = false,
    latencies: file,
  } = flags;
  const network = file === undefined ? LAN : WAN;
  const needsReplicas = REPLICA_ATTACKS.some((name) => attacks.includes(name));
  const { faulty = needsReplicas ? faultsTolerated(replicas) : 0 } = flags;
  const { intervalMs = network.intervalMs, jitterMs = network.jitterMs } = flags;
  return {
    name: `${attacks.join('+')}, ${faulty} of ${replicas} faulty, ${rate}/s${curl ? ', curl' : ''}`,
    replicas,
    faulty,
    attacks,
    proposers,
    commands,
    rate,
    intervalMs,
    maxDelayMs,
    jitterMs,
    lateBatches,
    leavesGaps: false,
    curl,
    latencies: file === undefined ? undefined : parseLatencyMatrix(readWholeFile(file), file),
  };
}

function objectionTo({ replicas, faulty, commands, rate, intervalMs }: Scenario): string | undefined {
  if (faulty >= replicas)
    return `--faulty must leave an honest replica: at most ${replicas - 1} of ${replicas}`;
  if (commands * replicas > MAX_ENTRIES) {
    return `--commands can be at most ${Math.floor(MAX_ENTRIES / replicas)} with ${replicas} replicas; raise --runs instead`;
  }
  if ((1000 * commands) / rate / intervalMs > MAX_BATCHES) {
    return `a run would take over ${MAX_BATCHES} batches; raise --rate or --interval-ms, or lower --commands`;
  }
  return undefined;
}

function run(flags: SimulateFlags): void {
  const { preset, commands, seed, runs, searchEntries } = flags;
  const scenarios = preset
    ? PRESETS[preset].map((scenario) => ({ ...scenario, commands: commands ?? scenario.commands }))
    : [scenarioOf(flags)];
  for (const objection of scenarios.map(objectionTo)) if (objection) throw new UsageError(objection);

  const experiments = scenarios.map((scenario, index) => {
    process.stderr.write(`[${index + 1}/${scenarios.length}] ${scenario.name} `);
    const onRun = (): void => void process.stderr.write('.');
    const experiment = runExperiment(scenario, { methods: flags.strategy, seed, runs, searchEntries, onRun });
    process.stderr.write('\n');
    return experiment;
  });
  // Printed first, so that a chart that cannot be written loses no results.
  if (flags.json) printJson({ seed, runs, experiments });
  else print(formatTable(experiments));
  if (flags.chart !== undefined) writeChart(flags.chart, drawChart(experiments));
}

export function register(program: Command): void {
  const defaults = DEFAULT_SCENARIO;
  const scenarioOptions = [
    new Option('--replicas <n>', 'replicas')
      .argParser(wholeNumber(4, MAX_REPLICAS))
      .default(defaults.replicas),
    new Option(
      '--faulty <n>',
      'faulty replicas (default: all that are tolerated, if the attack needs any)',
    ).argParser(wholeNumber(0, MAX_REPLICAS)),
    new Option('--attack <names>', `${ATTACKS.join(', ')}; join several with +`)
      .argParser(someOf(ATTACKS))
      .default(defaults.attacks, 'reverse'),
    new Option('--proposers <n>', 'honest proposers')
      .argParser(wholeNumber(1, 10_000))
      .default(defaults.proposers),
    new Option('--rate <n>', 'honest commands a second').argParser(numberIn(0.1, 1e6)).default(defaults.rate),
    new Option('--latencies <csv>', 'a matrix of round trips in ms between sites').conflicts('maxDelayMs'),
    new Option('--max-delay-ms <ms>', 'the longest fixed delay of a link')
      .argParser(numberIn(0, 10_000))
      .default(defaults.maxDelayMs),
    new Option(
      '--jitter-ms <ms>',
      `mean added delay of a message (default: ${LAN.jitterMs}, or ${WAN.jitterMs} with --latencies)`,
    ).argParser(numberIn(0, 1000)),
    new Option(
      '--interval-ms <ms>',
      `time between logs (default: ${LAN.intervalMs}, or ${WAN.intervalMs} with --latencies)`,
    ).argParser(numberIn(1, 60_000)),
    new Option('--late-batches <n>', "how late one honest replica's logs are agreed")
      .argParser(wholeNumber(0, 1000))
      .default(defaults.lateBatches),
    new Option('--curl', 'each proposer reaches one honest replica, which forwards its commands'),
  ];
  const command = program
    .command('simulate')
    .description('measure how fair each ordering method stays under attack')
    .addOption(
      new Option('--preset <name>', 'a ready-made set of scenarios')
        .choices(Object.keys(PRESETS))
        .conflicts(scenarioOptions.map((option) => option.attributeName())),
    );
  for (const option of scenarioOptions) command.addOption(option);
  command
    .addOption(
      new Option('--strategy <names>', `any of ${METHODS.join(', ')}`)
        .argParser(someOf(METHODS))
        .default(METHODS, 'all'),
    )
    .option(
      '--commands <n>',
      `honest commands in each run (default: ${defaults.commands}, or the preset's)`,
      wholeNumber(1, MAX_ENTRIES),
    )
    .option(
      '--search-entries <n>',
      'log entries that the attack search may replay, for each run and method',
      wholeNumber(1, MAX_SEARCH_ENTRIES),
      DEFAULT_SEARCH_ENTRIES,
    )
    .option('--runs <n>', 'runs of each scenario', wholeNumber(1, 100), 4)
    .option('--seed <n>', "the first run's seed", wholeNumber(0, 2 ** 31), 1)
    .option('--chart <svg>', 'also draw the results to this file')
    .addOption(jsonOption())
    .action(run);
}
