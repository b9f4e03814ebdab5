// phalanx submit: one request, or one for each line of a file.
import { Buffer } from 'node:buffer';
import { createReadStream, statSync } from 'node:fs';
import { addAbortSignal, Readable } from 'node:stream';
import { type Command, Option } from 'commander';
import { type Client, connect, SubmitError, type Submitted } from '../../sdk/index.js';
import { toBase64, utf8 } from '../../sdk/protocol/bytes.js';
import { FormatError, PhalanxError } from '../../sdk/protocol/errors.js';
import { explainFileError, readClusterFile } from '../node/files.js';
import { readKeyFile } from '../node/keys.js';
import { UsageError } from './shared/errors.js';
import { clusterOption, jsonOption, wholeNumber } from './shared/options.js';
import {
  LINE_ENCODINGS,
  type LineEncoding,
  type LineOptions,
  type RequestLine,
  readRequestLines,
} from './shared/request-lines.js';
import { drained, showBytes } from './shared/show-bytes.js';
import { stopSignal } from './shared/stop-signal.js';
import { formatCount, Progress, printJson, printWarning } from './shared/terminal.js';

const REFUSALS_SHOWN = 10;

interface Flags {
  cluster: string;
  file?: string;
  key?: string;
  encoding: LineEncoding;
  whole?: boolean;
  fromLine: number;
  timeout: number;
  json?: boolean;
}

async function* chunksOf(path: string | undefined, signal: AbortSignal): AsyncIterable<Uint8Array> {
  try {
    yield* addAbortSignal(signal, path === undefined ? process.stdin : createReadStream(path));
  } catch (error) {
    if (!signal.aborted) throw explainFileError(error, path);
    throw new PhalanxError('aborted', 'interrupted');
  }
}

async function readWhole(
  chunks: AsyncIterable<Uint8Array>,
  { source, maxRequestBytes }: LineOptions,
): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > maxRequestBytes)
      throw new FormatError(`${source}: it is over the limit of ${maxRequestBytes} bytes for a request`);
    parts.push(chunk);
  }
  return Buffer.concat(parts);
}

async function readArgument(text: string, options: LineOptions): Promise<Uint8Array> {
  if (options.encoding === 'utf8') return utf8(text);
  const line = Readable.from([utf8(text.replace(/\s/g, ''))]);
  for await (const { bytes } of readRequestLines(line, { ...options, source: 'TEXT' })) return bytes;
  return utf8('');
}

/** The form of the answer to POST /v1/requests, which `verify` reads. */
const answerJson = (answer: Submitted): object => ({ ...answer, result: toBase64(answer.result) });

function printAnswer(answer: Submitted): void {
  console.log(
    `Committed at position ${answer.position}, signed by ${answer.receipt.signatures.length} replicas.`,
  );
  if (answer.refused) console.log(`The application refused it: ${showBytes(answer.result)}`);
  else if (answer.result.length > 0) console.log(`Result: ${showBytes(answer.result)}`);
}

/** Counts what became of the lines. They commit in order, so the first that fails says where to resume. */
class Tally {
  committed = 0;
  refused = 0;
  firstPosition = 0;
  lastPosition = 0;
  lastCommittedLine = 0;
  lastUncertainLine = 0;
  failure: { line: number; error: unknown } | undefined;
  readonly progress = new Progress();

  constructor(private readonly isJson: boolean) {}

  succeeded(line: number, answer: Submitted): void {
    this.committed++;
    this.firstPosition = Math.min(this.firstPosition || answer.position, answer.position);
    this.lastPosition = Math.max(this.lastPosition, answer.position);
    this.lastCommittedLine = Math.max(this.lastCommittedLine, line);
    if (this.isJson) printJson({ line, ...answerJson(answer) });
    else if (answer.refused && ++this.refused <= REFUSALS_SHOWN) {
      this.progress.clear();
      printWarning(`line ${line}: the application refused it: ${showBytes(answer.result.subarray(0, 200))}`);
    }
    if (!this.isJson || !process.stdout.isTTY)
      this.progress.update(
        () => `${formatCount(this.committed)} requests committed, up to line ${formatCount(line)}`,
      );
  }

  failed(line: number, error: unknown): void {
    if (error instanceof SubmitError && error.mayCommit)
      this.lastUncertainLine = Math.max(this.lastUncertainLine, line);
    if (!this.failure || line < this.failure.line) this.failure = { line, error };
  }

  get summary(): string {
    if (this.committed === 0) return 'No request was committed.';
    const { firstPosition: first, lastPosition: last } = this;
    const places = first === last ? `position ${first}` : `positions ${first} to ${last}`;
    const refused = this.refused > 0 ? ` The application refused ${formatCount(this.refused)}.` : '';
    return `Committed ${formatCount(this.committed)} request${this.committed === 1 ? '' : 's'} at ${places}.${refused}`;
  }

  /** What a failure leaves behind, and how to go on. */
  advice(line: number): string {
    const doubtful = Math.max(this.lastUncertainLine, this.lastCommittedLine);
    if (doubtful < line) return `${this.summary} To go on, add --from-line ${line}.`;
    return `${this.summary} Lines ${line} to ${doubtful} may have committed, or may yet: look with "phalanx tail", then go on with --from-line.`;
  }
}

async function submitLines(
  client: Client,
  lines: AsyncIterable<RequestLine>,
  flags: Flags,
  stop: AbortController,
): Promise<void> {
  const tally = new Tally(flags.json === true);
  const { signal } = stop;
  let outstanding = 0;
  let idle: (() => void) | undefined;
  let nextLine = flags.fromLine;
  try {
    for await (const { line, bytes } of lines) {
      if (line < flags.fromLine) continue;
      await Promise.all([client.ready({ signal }), drained(signal)]);
      outstanding++;
      nextLine = line + 1;
      void client
        .submit(bytes, { signal })
        .then(
          (answer) => tally.succeeded(line, answer),
          (error) => {
            tally.failed(line, error);
            stop.abort();
          },
        )
        .then(() => --outstanding === 0 && idle?.());
      if (signal.aborted) break;
    }
  } catch (error) {
    tally.failed(nextLine, error);
  }
  if (outstanding > 0) {
    await new Promise<void>((resolve) => {
      idle = resolve;
    });
  }
  tally.progress.clear();
  if (!tally.failure) {
    if (!flags.json) console.log(tally.summary);
    return;
  }
  const { line, error } = tally.failure;
  if (!(error instanceof PhalanxError)) throw error;
  const message = error instanceof SubmitError ? `line ${line}: ${error.message}` : error.message;
  throw new PhalanxError(error.code, message, {
    remedy: `${error.remedy ?? ''} ${tally.advice(line)}`.trim(),
  });
}

function checkUsage(text: string | undefined, flags: Flags): void {
  if (text !== undefined && (flags.file !== undefined || flags.whole))
    throw new UsageError('give TEXT or a file, not both');
  if (flags.whole && flags.encoding !== 'utf8')
    throw new UsageError('--whole takes the bytes as they are, so it has no --encoding');
  if ((text !== undefined || flags.whole) && flags.fromLine > 1)
    throw new UsageError('--from-line needs a file of lines');
  if (text === undefined && flags.file === undefined && process.stdin.isTTY) {
    console.error('Reading requests from the terminal, one a line. Ctrl-D ends.');
  }
}

async function run(text: string | undefined, flags: Flags): Promise<void> {
  checkUsage(text, flags);
  const cluster = readClusterFile(flags.cluster);
  const key = flags.key === undefined ? undefined : readKeyFile(flags.key).seed;
  const path = flags.file === '-' ? undefined : flags.file;
  const options = {
    source: path ?? 'standard input',
    encoding: flags.encoding,
    maxRequestBytes: cluster.limits.requestBytes,
  };
  const stop = new AbortController();
  const { signal } = stop;
  stopSignal().addEventListener('abort', () => stop.abort());

  let single: Uint8Array | undefined;
  if (text !== undefined) single = await readArgument(text, options);
  else if (flags.whole) single = await readWhole(chunksOf(path, signal), options);
  else if (path !== undefined && !statSync(path).isFIFO() && !statSync(path).isCharacterDevice()) {
    // A commit cannot be taken back, so a file that can be read twice is checked whole first.
    for await (const _ of readRequestLines(chunksOf(path, signal), options));
  }

  const client = await connect({ cluster, key, timeoutMs: flags.timeout * 1000, signal });
  try {
    if (!single)
      return await submitLines(client, readRequestLines(chunksOf(path, signal), options), flags, stop);
    const answer = await client.submit(single, { signal });
    if (flags.json) printJson(answerJson(answer));
    else printAnswer(answer);
  } finally {
    await client.close();
  }
}

export function register(program: Command): void {
  program
    .command('submit')
    .description('submit a request, or one for each line of a file or of standard input')
    .argument('[text]', 'the request')
    .option('--file <file>', 'read the requests from a file; - is standard input')
    .addOption(
      new Option('--encoding <name>', 'how each request is written').choices(LINE_ENCODINGS).default('utf8'),
    )
    .option('--whole', 'submit all of the input as one request, byte for byte')
    .option('--from-line <n>', 'leave out the lines before this one', wholeNumber(1), 1)
    .option('--key <file>', "the proposer's key, from keygen (default: a fresh one)")
    .option('--timeout <seconds>', 'how long each request may take', wholeNumber(1, 86_400), 30)
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
