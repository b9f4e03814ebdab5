// phalanx tail: prints the verified order.
import { type Command, Option } from 'commander';
import { openClient } from '../../sdk/client.js';
import { type Commitment, SubscribeError } from '../../sdk/index.js';
import { readSettings } from '../../sdk/options.js';
import { toBase64 } from '../../sdk/protocol/bytes.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { Replicas } from '../../sdk/replicas.js';
import { currentPosition, type SubscriptionSettings, subscribe } from '../../sdk/subscription.js';
import { bytesJson } from '../api/read/bytes-json.js';
import { stopSignal } from '../local/stop-signal.js';
import { readEpochs } from '../node/files.js';
import { clusterOption, epochIdOption, jsonOption, wholeNumber } from './flags/options.js';
import { LINE_ENCODINGS, type LineEncoding } from './input/request-lines.js';
import { UsageError } from './output/errors.js';
import { showBytes } from './output/show-bytes.js';
import { drained, write } from './output/stdout.js';
import { printJson, printWarning } from './output/terminal.js';

interface TailFlags {
  cluster: string;
  epochId?: string;
  from?: number;
  to?: number;
  follow: boolean;
  timeout: number;
  positions?: boolean;
  encoding?: LineEncoding;
  json?: boolean;
}

function print(commitment: Commitment, flags: TailFlags): void {
  const { position, requests, results, sealed } = commitment;
  if (flags.json) {
    const encode = (bytes: Uint8Array): unknown =>
      bytesJson(bytes, flags.encoding === 'utf8' ? 'utf8' : 'base64');
    printJson({
      ...commitment,
      requests: requests.map(encode),
      results: results.map(encode),
      sealed: sealed && { ...sealed, envelope: sealed.envelope.map((piece) => toBase64(piece)) },
    });
    return;
  }
  const showsPlace = flags.positions ?? process.stdout.isTTY;
  if (showsPlace && sealed && sealed.verdict !== 'open')
    printWarning(`position ${position} has no requests: its sealed command is ${sealed.verdict}`);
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

function unanswered(replicas: Replicas, position: number, seconds: number): PhalanxError {
  const causes = replicas.problems().join('; ') || 'every replica is connected';
  const message = `too few replicas have answered for ${seconds} s, so the output is not complete (${causes})`;
  return new PhalanxError('unreachable', message, {
    remedy: `See "phalanx status". To go on, add --from ${position}.`,
  });
}

function warnWhenCutOff(replicas: Replicas, needed: () => number): void {
  let isCutOff = false;
  const watch = (): void => {
    const wasCutOff = isCutOff;
    const up = replicas.links.filter((link) => link.isUp).length;
    isCutOff = up < needed();
    if (!isCutOff || wasCutOff) return;
    printWarning(
      up === 0
        ? 'no replica answers; waiting for one to come back'
        : 'too few replicas answer; waiting for more',
    );
  };
  replicas.listeners.add({ received: watch, dropped: watch });
}

const isPruned = (error: unknown): error is SubscribeError & { oldest: number } =>
  error instanceof SubscribeError && error.code === 'pruned';

/** All that is kept. Only its start may be skipped: a later gap is an error, and so is a pruned `to`. */
async function* fromOldest(
  replicas: Replicas,
  settings: SubscriptionSettings,
  to: number | undefined,
  last: number,
  signal: AbortSignal,
): AsyncGenerator<Commitment> {
  let hasBegun = false;
  for (let from = 1; ; ) {
    try {
      // While it waited for a replica that is down, the others would prune more.
      for await (const commitment of subscribe(replicas, { from, signal }, { ...settings, prunedMs: 0 })) {
        if (!hasBegun && from > 1) warnOfStart(from);
        hasBegun = true;
        yield commitment;
      }
      return;
    } catch (error) {
      if (hasBegun || !isPruned(error) || error.oldest > (to ?? error.oldest)) throw error;
      from = error.oldest;
      if (from > last) return warnOfStart(from);
    }
  }
}

const warnOfStart = (position: number): void =>
  printWarning(`the history begins at position ${position}, since what came before is pruned`);

async function run(flags: TailFlags): Promise<void> {
  if (flags.json && flags.encoding === 'hex') throw new UsageError('--json takes --encoding base64 or utf8');
  if (flags.to !== undefined && flags.to < (flags.from ?? 1))
    throw new UsageError('--to must not be below --from');
  const stop = new AbortController();
  const { signal } = stop;
  stopSignal().addEventListener('abort', () => stop.abort());
  const timeoutMs = flags.timeout * 1000;
  const options = { cluster: readEpochs(flags.cluster).toFile(), epochId: flags.epochId, timeoutMs, signal };
  const { client, replicas } = await openClient(options);
  let next = flags.from ?? 1;
  let end = flags.follow ? Number.POSITIVE_INFINITY : undefined;
  // It takes f+1 replicas to say where the order ends, and any one to send it.
  warnWhenCutOff(replicas, () => (end === undefined ? replicas.faults + 1 : 1));
  // All that --no-follow asks for exists already, so a long wait is a failure. A slow reader's time does not count.
  let patience: NodeJS.Timeout | undefined;
  const expectMore = (): void => {
    if (!flags.follow)
      patience = setTimeout(() => stop.abort(unanswered(replicas, next, flags.timeout)), timeoutMs);
  };
  const stopped = (): PhalanxError =>
    signal.reason instanceof PhalanxError ? signal.reason : stoppedBefore(next);
  try {
    expectMore();
    end ??= await currentPosition(replicas, signal);
    if (end === undefined) throw stopped();
    const last = Math.min(end, flags.to ?? end);
    if (last < next) return;
    const order =
      flags.from === undefined
        ? fromOldest(replicas, readSettings(options), flags.to, last, signal)
        : client.subscribe({ from: flags.from, signal });
    for await (const commitment of order) {
      clearTimeout(patience);
      print(commitment, flags);
      if (commitment.position === last) return;
      next = commitment.position + 1;
      await drained(signal);
      expectMore();
    }
    // A signal is the only way to end a tail that has no last position.
    if (Number.isFinite(last) && signal.aborted) throw stopped();
  } catch (error) {
    if (!isPruned(error)) throw error;
    throw new PhalanxError(error.code, error.message, {
      remedy: `The order can be read from position ${error.oldest}. To skip what is gone, add --from ${error.oldest}.`,
    });
  } finally {
    clearTimeout(patience);
    await client.close();
  }
}

export function register(program: Command): void {
  program
    .command('tail')
    .description('follow the order, verified against f+1 signatures, one request a line')
    .option('--from <position>', 'the first position (default: the oldest that is kept)', wholeNumber(1))
    .option('--to <position>', 'stop after this position', wholeNumber(1))
    .option('--no-follow', 'stop at the present end of the order')
    .option(
      '--timeout <seconds>',
      'how long to wait for replicas to connect and, with --no-follow, to answer',
      wholeNumber(1, 86_400),
      30,
    )
    .option('--positions', 'start each line with position.index (default: on a terminal)')
    .addOption(
      new Option(
        '--encoding <name>',
        'how requests are written (default: utf8; with --json, base64)',
      ).choices(LINE_ENCODINGS),
    )
    .addOption(clusterOption())
    .addOption(epochIdOption())
    .addOption(jsonOption())
    .action(run);
}
