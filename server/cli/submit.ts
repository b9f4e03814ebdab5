// phalanx submit: one request, or one for each line of a file.
import { Buffer } from 'node:buffer';
import { createReadStream, existsSync, fstatSync, statSync } from 'node:fs';
import { addAbortSignal, Readable } from 'node:stream';
import { type Command, Option } from 'commander';
import { openClient } from '../../sdk/client.js';
import type { Submitted } from '../../sdk/index.js';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { FormatError, PhalanxError } from '../../sdk/protocol/errors.js';
import { stopSignal } from '../local/stop-signal.js';
import { explainFileError, readEpochs } from '../node/files.js';
import { readKeyFile } from '../node/keys.js';
import { clusterOption, epochIdOption, jsonOption, wholeNumber } from './flags/options.js';
import { keyOption, padToOption } from './flags/sending.js';
import {
  LINE_ENCODINGS,
  type LineEncoding,
  type LineOptions,
  readRequestLines,
} from './input/request-lines.js';
import { answerJson, submitLines, unprinted } from './input/submit-lines.js';
import { UsageError } from './output/errors.js';
import { showBytes } from './output/show-bytes.js';
import { print } from './output/stdout.js';
import { printJson, printWarning, shellWord } from './output/terminal.js';

interface SubmitFlags {
  cluster: string;
  epochId?: string;
  file?: string;
  key?: string;
  encoding: LineEncoding;
  whole?: boolean;
  sealed?: boolean;
  padTo?: number;
  fromLine: number;
  timeout: number;
  json?: boolean;
}

async function* chunksOf(path: string | undefined, signal: AbortSignal): AsyncIterable<Uint8Array> {
  // Node reads a folder on standard input as if it were empty.
  if (path === undefined && fstatSync(0).isDirectory())
    throw new PhalanxError('file-error', 'standard input: it is a folder, not a file');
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

function printAnswer(answer: Submitted, { json }: SubmitFlags): void {
  if (json) return void printJson(answerJson(answer));
  print(`Committed at position ${answer.position}, signed by ${answer.receipt.signatures.length} replicas.`);
  if (answer.refused) print(`The application refused it: ${showBytes(answer.result)}`);
  else if (answer.result.length > 0) print(`Result: ${showBytes(answer.result)}`);
}

function checkUsage(text: string | undefined, flags: SubmitFlags): void {
  if (text !== undefined && (flags.file !== undefined || flags.whole))
    throw new UsageError('give TEXT or a file, not both');
  if (flags.whole && flags.encoding !== 'utf8')
    throw new UsageError('--whole takes the bytes as they are, so it has no --encoding');
  if ((text !== undefined || flags.whole) && flags.fromLine > 1)
    throw new UsageError('--from-line needs a file of lines');
  if (text === undefined && (flags.file ?? '-') === '-' && process.stdin.isTTY) {
    console.error(
      `Reading ${flags.whole ? 'one request from the terminal' : 'requests from the terminal, one a line'}. Ctrl-D ends.`,
    );
  }
  if (text !== undefined && existsSync(text) && !statSync(text).isDirectory()) {
    printWarning(
      `the request is the text "${text}", not the file of that name; for the file, use --file ${shellWord(text)}`,
    );
  }
  if (text?.includes('\uFFFD')) {
    printWarning(
      'TEXT has U+FFFD, which replaces bytes that are not UTF-8; for binary requests, see --encoding',
    );
  }
}

/** Reads the one request, if there is only one. Otherwise it checks what it can of the lines. */
async function readInput(
  text: string | undefined,
  path: string | undefined,
  { whole }: SubmitFlags,
  options: LineOptions,
  signal: AbortSignal,
): Promise<Uint8Array | undefined> {
  if (text !== undefined) return readArgument(text, options);
  if (whole) {
    const request = await readWhole(chunksOf(path, signal), options);
    if (request.length === 0) printWarning(`${options.source} is empty, and so is the request`);
    return request;
  }
  if (path !== undefined && !statSync(path).isFIFO() && !statSync(path).isCharacterDevice()) {
    // A commit cannot be taken back, so a file that can be read twice is checked whole first.
    for await (const _ of readRequestLines(chunksOf(path, signal), options));
  }
  return undefined;
}

async function run(argument: string | undefined, flags: SubmitFlags): Promise<void> {
  const text = argument === '-' && (flags.file ?? '-') === '-' ? undefined : argument;
  checkUsage(text, flags);
  const epochs = readEpochs(flags.cluster);
  const key = flags.key === undefined ? undefined : readKeyFile(flags.key).seed;
  const path = flags.file === '-' ? undefined : flags.file;
  const stop = new AbortController();
  const { signal } = stop;
  stopSignal().addEventListener('abort', () => stop.abort());

  // It connects first, since the file may lack the present limits. A fault of the input is still the first to be named.
  const { sealed, padTo } = flags;
  const opening = openClient({
    cluster: epochs.toFile(),
    epochId: flags.epochId,
    key,
    sealed,
    padTo,
    timeoutMs: flags.timeout * 1000,
    signal,
  });
  const opened = await opening.catch(() => undefined);
  const options = {
    source: path ?? 'standard input',
    encoding: flags.encoding,
    get maxRequestBytes() {
      return (opened?.replicas.cluster ?? epochs.newest).limits.requestBytes;
    },
  };
  try {
    const single =
      signal.aborted && !opened ? undefined : await readInput(text, path, flags, options, signal);
    const { client } = await opening;
    if (!single)
      return await submitLines(client, readRequestLines(chunksOf(path, signal), options), flags, stop);
    const answer = await client.submit(single, { signal });
    try {
      printAnswer(answer, flags);
    } catch (error) {
      throw unprinted(error, `The request was committed at position ${answer.position}.`);
    }
  } finally {
    await opened?.client.close();
  }
}

export function register(program: Command): void {
  program
    .command('submit')
    .description('submit a request, or one for each line of a file or of standard input')
    .argument('[text]', 'the request; - reads standard input')
    .option('--file <file>', 'read the requests from a file; - is standard input')
    .addOption(
      new Option('--encoding <name>', 'how each request is written').choices(LINE_ENCODINGS).default('utf8'),
    )
    .option('--whole', 'submit all of the input as one request, byte for byte')
    .option('--from-line <n>', 'leave out the lines before this one', wholeNumber(1), 1)
    .addOption(keyOption())
    .option(
      '--sealed',
      'encrypt the requests until their position is final (default: if the cluster requires it)',
    )
    .addOption(padToOption().implies({ sealed: true }))
    .option('--timeout <seconds>', 'how long each request may take', wholeNumber(1, 86_400), 30)
    .addOption(clusterOption())
    .addOption(epochIdOption())
    .addOption(jsonOption())
    .action(run);
}
