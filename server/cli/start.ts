import { type Command, Option } from 'commander';
import type { Logger } from 'pino';
import { droppedLines, makeOutputLossy } from '../local/lossy-output.js';
import { stopSignal, whenAborted } from '../local/stop-signal.js';
import type { CreateCore } from '../node/node.js';
import { tuneV8 } from '../node/v8-tuning.js';
import { addSettingFlags, type SettingFlags, settingsOf } from './flags/settings.js';
import { asUsage, reportError } from './output/errors.js';
import { terminalSafe } from './output/terminal.js';

interface StartFlags extends SettingFlags {
  join?: string;
  recover?: boolean;
  reExecute?: boolean;
  patchedApplication?: string;
  watched?: boolean;
  faulty?: string;
  leakedKeys?: string[];
  baseline?: boolean;
}

/** How long after `api.drainMs` a stop may take. Ending abruptly is safe at any moment. */
const STOP_GRACE_MS = 3000;

function forPeople(line: string): string {
  const { time, level, msg, err } = JSON.parse(line);
  return terminalSafe(`${time} ${level.padEnd(5)} ${msg}${err ? `: ${err.message ?? err}` : ''}`);
}

/** Shaped like the log's other lines, and written whatever the log level. */
function gapNotice(msg: string): string {
  const line = JSON.stringify({ level: 'warn', time: new Date().toISOString(), pid: process.pid, msg });
  return process.stdout.isTTY ? forPeople(line) : line;
}

/** JSON lines, unless a person is watching. */
async function createLogger(level: string): Promise<Logger> {
  const { pino } = await import('pino');
  return pino(
    {
      level,
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    { write: (line) => void process.stdout.write(process.stdout.isTTY ? `${forPeople(line)}\n` : line) },
  );
}

async function faultyCore(text: string, keyFiles: readonly string[] = []): Promise<CreateCore> {
  const { parseFault } = await import('../simulation/fault.js');
  const { createFaultyCore } = await import('../simulation/faulty.js');
  const { tapGateway } = await import('../simulation/gateway-tap.js');
  const { readKeyFile } = await import('../node/keys.js');
  const { signingKey } = await import('../crypto/ed25519.js');
  const fault = asUsage(() => parseFault(text));
  const leakedKeys = keyFiles.map((file) => signingKey(readKeyFile(file).seed));
  return (options, now) => createFaultyCore(options, now, fault, { leakedKeys, tapGateway });
}

async function baselineCore(): Promise<CreateCore> {
  const { PlainHotStuff } = await import('../bench/baseline.js');
  return (options, now) => new PlainHotStuff(options, now);
}

async function run(folder: string, flags: StartFlags): Promise<void> {
  const stop = stopSignal();
  makeOutputLossy(gapNotice);
  const { settings, warnings } = await settingsOf(folder, flags);
  const logger = await createLogger(settings.logLevel);
  for (const warning of warnings) logger.warn(warning);
  const faulty = flags.faulty === undefined ? undefined : await faultyCore(flags.faulty, flags.leakedKeys);
  if (faulty) logger.warn(`faulty on purpose: ${flags.faulty}`);
  const createCore = flags.baseline ? await baselineCore() : faulty;
  if (flags.join !== undefined)
    (await import('../operator/epochs/join.js')).prepareToJoin(settings, flags.join);
  const learnt = flags.recover
    ? await (await import('../operator/recovery-guard.js')).checkRecovery(settings)
    : undefined;
  const { startNode } = await import('../node/node.js');
  const node = await startNode({
    settings,
    logger,
    droppedLogLines: droppedLines,
    recover: flags.recover,
    learnt,
    reExecute: flags.reExecute,
    code: { isNamedNow: flags.app !== undefined, patch: flags.patchedApplication, isWatched: flags.watched },
    createCore,
  });
  // Only now, so that the code that runs once at the start is left alone.
  tuneV8();
  // Nothing can be answered any more, so there is nothing to drain.
  void node.failure.then((error) => process.exit(reportError(error)));
  if (process.connected) process.send?.('ready', () => {});

  const retired = node.retirement.then(() =>
    logger.info('this replica has left the cluster and handed everything over; erase its key'),
  );
  await Promise.race([whenAborted(stop), retired]);
  logger.info('stopping');
  setTimeout(() => {
    logger.warn('stopped with connections still open');
    process.exit(0);
  }, settings.api.drainMs + STOP_GRACE_MS);
  await node.close();
  logger.info('stopped');
  // An application may have left timers behind.
  process.exit(0);
}

export function register(program: Command): void {
  const command = program
    .command('start')
    .description('run one replica in this process')
    .argument('<folder>', "the replica's folder, with its key and settings")
    .option('--join <plan>', 'join a running cluster as a newcomer that this plan file adds')
    .option('--recover', 'rejoin after the database was lost, or restored from a copy')
    .option('--re-execute', "compute the stored order's results again, after they differed from the peers'")
    .option(
      '--patched-application <file>',
      "run this code in place of the cluster's, to mend a cluster that has stopped",
    )
    // `dev` tells of changes to the application's file itself.
    .addOption(new Option('--watched').hideHelp())
    // How `dev --faulty` and `race` start their attackers, and `bench` its baseline.
    .addOption(new Option('--baseline').hideHelp())
    .addOption(new Option('--faulty <behaviour>').hideHelp())
    .addOption(new Option('--leaked-keys <files...>').hideHelp());
  addSettingFlags(command).action(run);
}
