// phalanx tail: prints the verified order.
import { type Command, Option } from 'commander';
import { openClient } from '../../sdk/client.js';
import type { Commitment } from '../../sdk/index.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { currentPosition } from '../../sdk/subscription.js';
import { bytesJson } from '../api/read/commitment-json.js';
import { stopSignal } from '../local/stop-signal.js';
import { readClusterFile } from '../node/files.js';
import { clusterOption, jsonOption, wholeNumber } from './flags/options.js';
import { LINE_ENCODINGS, type LineEncoding } from './input/request-lines.js';
import { UsageError } from './output/errors.js';
import { showBytes } from './output/show-bytes.js';
import { drained, write } from './output/stdout.js';
import { printJson, printWarning } from './output/terminal.js';

interface TailFlags {
  cluster: string;
  from: number;
  to?: number;
  follow: boolean;
  positions?: boolean;
  encoding?: LineEncoding;
  json?: boolean;
}

function print(commitment: Commitment, flags: TailFlags): void {
  const { position, requests, results } = commitment;
  if (flags.json) {
    const encode = (bytes: Uint8Array): unknown =>
      bytesJson(bytes, flags.encoding === 'utf8' ? 'utf8' : 'base64');
    printJson({ ...commitment, requests: requests.map(encode), results: results.map(encode) });
    return;
  }
  const showsPlace = flags.positions ?? process.stdout.isTTY;
  const lines = requests.map(
    (request, index) =>
      `${showsPlace ? `${position}.${index}\t` : ''}${showBytes(request, flags.encoding)}\n`,
  );
  write(lines.join(''));
}

const stoppedBefore = (position: number): PhalanxError =>
  new PhalanxError('interrupted', `interrupted before position ${position}, so the output is not complete`, {
    remedy: `To go on, add --from ${position}.`,
  });

async function run(flags: TailFlags): Promise<void> {
  if (flags.json && flags.encoding === 'hex') throw new UsageError('--json takes --encoding base64 or utf8');
  if (flags.to !== undefined && flags.to < flags.from) throw new UsageError('--to must not be below --from');
  const signal = stopSignal();
  const { client, replicas } = await openClient({ cluster: readClusterFile(flags.cluster), signal });
  let isCutOff = false;
  const watch = (): void => {
    const wasCutOff = isCutOff;
    isCutOff = replicas.links.every((link) => !link.isUp);
    if (isCutOff && !wasCutOff) printWarning('no replica answers; waiting for one to come back');
  };
  replicas.listeners.add({ received: watch, dropped: watch });
  try {
    const end = flags.follow ? Number.POSITIVE_INFINITY : await currentPosition(replicas, signal);
    if (end === undefined) throw stoppedBefore(flags.from);
    const last = Math.min(end, flags.to ?? end);
    if (last < flags.from) return;
    let next = flags.from;
    for await (const commitment of client.subscribe({ from: flags.from, signal })) {
      print(commitment, flags);
      if (commitment.position === last) return;
      next = commitment.position + 1;
      await drained(signal);
    }
    // A signal is the only way to end a tail that has no last position.
    if (Number.isFinite(last)) throw stoppedBefore(next);
  } finally {
    await client.close();
  }
}

export function register(program: Command): void {
  program
    .command('tail')
    .description('follow the order, verified against f+1 signatures, one request a line')
    .option('--from <position>', 'the first position', wholeNumber(1), 1)
    .option('--to <position>', 'stop after this position', wholeNumber(1))
    .option('--no-follow', 'stop at the present end of the order')
    .option('--positions', 'start each line with position.index (default: on a terminal)')
    .addOption(
      new Option(
        '--encoding <name>',
        'how requests are written (default: utf8; with --json, base64)',
      ).choices(LINE_ENCODINGS),
    )
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
