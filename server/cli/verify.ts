// phalanx verify: checks a receipt offline.
import { buffer } from 'node:stream/consumers';
import { type Command, Option } from 'commander';
import * as z from 'zod/mini';
import { equalBytes } from '../../sdk/protocol/bytes.js';
import { hexField, integerField, parseDocument } from '../../sdk/protocol/documents.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError, VerificationError } from '../../sdk/protocol/errors.js';
import { type Receipt, receiptSchema } from '../../sdk/protocol/receipt.js';
import { hashResults, type Result } from '../../sdk/protocol/results.js';
import {
  bytesField,
  bytesOf,
  checkCommitment,
  checkReceipt,
  checkResults,
  commitmentSchema,
  type Encoding,
  encodingRemedy,
  recordOf,
  type ShownCommitment,
  type ShownVerdict,
  verdictField,
} from '../../sdk/verify.js';
import { readEpochs, readWholeFile } from '../node/files.js';
import { clusterOption, jsonOption } from './flags/options.js';
import { UsageError } from './output/errors.js';
import { print } from './output/stdout.js';
import { formatColumns, printJson } from './output/terminal.js';

interface VerifyFlags {
  cluster: string;
  commitment?: string;
  encoding: Encoding;
  json?: boolean;
}

const wrapped = {
  position: integerField(1),
  digest: hexField(32),
  sealed: z.optional(verdictField),
  receipt: receiptSchema,
};
/** What POST /v1/requests and `submit --json` give. */
const requestAnswerSchema = z.object({
  ...wrapped,
  index: integerField(0, 65_535),
  result: bytesField,
  refused: z.boolean(),
});
/** What POST /v1/commands gives. */
const commandAnswerSchema = z.object({
  ...wrapped,
  results: z.array(bytesField),
  refused: z.array(integerField(0)),
});
type Answer = z.output<typeof requestAnswerSchema> | z.output<typeof commandAnswerSchema>;

interface Finding {
  receipt: Receipt;
  /** What is proven beside the receipt itself, and what the input says that could not be checked. */
  proven: string[];
  unchecked: string[];
  /** The verdict on a sealed command, if its commitment was given. */
  sealed?: ShownVerdict['verdict'];
}

async function readJson(path: string): Promise<[value: Record<string, unknown>, source: string]> {
  const source = path === '-' ? 'standard input' : path;
  const content = path === '-' ? await buffer(process.stdin) : readWholeFile(path);
  const value = parseDocument(z.looseObject({}), content, source);
  // What curl saves when it asks a replica for a position that is gone.
  if (value.code === 'pruned') {
    const start = Number.isSafeInteger(value.oldest)
      ? `: its history begins at position ${value.oldest}`
      : '';
    throw new PhalanxError(
      'pruned',
      `${source} holds only a replica's answer that the record is pruned${start}`,
      {
        remedy: 'Ask a replica that keeps more. A receipt that was saved earlier still verifies.',
      },
    );
  }
  return [value, source];
}

/** A command's results are hashed together, so one result can be checked alone only if the others are empty. */
function isSoleResult({ receipt, sealed }: Answer, index: number, result: Result): boolean {
  const results: Result[] = [];
  results[index] = result;
  return hashResults(recordOf(results, sealed)) === receipt.resultsHash;
}

function checkAnswer(
  answer: Answer,
  results: Result[] | undefined,
  encoding: Encoding,
  finding: Finding,
): void {
  const { receipt } = answer;
  for (const field of ['position', 'digest'] as const) {
    if (answer[field] !== receipt[field])
      throw new VerificationError(`the answer's ${field} is not that of its receipt`);
  }
  if ('results' in answer) {
    checkResults(receipt, answer, encoding);
    if (!results) finding.proven.push('results');
    else if (results.length !== answer.results.length)
      throw new VerificationError("the answer's results are not the commitment's");
    return;
  }
  const claimed = { refused: answer.refused, value: bytesOf(answer.result, encoding) };
  const actual = results?.[answer.index];
  if (actual?.refused === claimed.refused && equalBytes(actual.value, claimed.value)) return;
  if (!results && isSoleResult(answer, answer.index, claimed)) {
    finding.proven.push('result');
    finding.unchecked.push('index');
  } else if (!results && receipt.resultsHash !== hashResults(recordOf([], answer.sealed)))
    finding.unchecked.push('index', 'result');
  else
    throw new VerificationError(`the answer's result is not that of request ${answer.index}`, {
      remedy: encodingRemedy(encoding),
    });
}

async function check(path: string, epochs: Epochs, flags: VerifyFlags): Promise<Finding> {
  const [value, source] = await readJson(path);
  const schema = 'results' in value ? commandAnswerSchema : requestAnswerSchema;
  const answer = 'receipt' in value ? parseDocument<Answer>(schema, value, source) : undefined;
  const receipt: Receipt = answer?.receipt ?? parseDocument(receiptSchema, value, source);
  checkReceipt(receipt, epochs);
  const finding: Finding = { receipt, proven: [], unchecked: [] };
  let results: Result[] | undefined;
  let shown: ShownCommitment | undefined;
  if (flags.commitment !== undefined) {
    shown = parseDocument(commitmentSchema, ...(await readJson(flags.commitment)));
    results = checkCommitment(receipt, epochs, shown, flags.encoding);
    finding.sealed = shown.sealed?.verdict;
    finding.proven.push('proposer', 'sequence', 'requests', 'results');
  }
  if (!answer) return finding;
  if (shown && (answer.sealed?.verdict !== finding.sealed || answer.sealed?.seed !== shown.sealed?.seed))
    throw new VerificationError("the answer's `sealed` is not the commitment's");
  checkAnswer(answer, results, flags.encoding, finding);
  // Only the envelope shows that the command was sealed, and that the seed is its own.
  if (answer.sealed && !shown) finding.unchecked.push('sealed');
  return finding;
}

function printFinding({ receipt, proven, unchecked, sealed }: Finding, isJson: boolean): void {
  const { position, digest, path, timestamp } = receipt;
  const signers = receipt.signatures.map(({ replica }) => replica);
  if (isJson) {
    printJson({ valid: true, position, digest, path, timestamp, signers, sealed, proven, unchecked });
    return;
  }
  const rows = [
    ['position', position],
    ['digest', digest],
    ['path', path],
    ['agreed time', new Date(timestamp / 1000).toISOString()],
    ['signed by', `replicas ${signers.join(', ')}`],
  ];
  if (sealed) rows.push(['sealed', sealed === 'open' ? sealed : `${sealed}, so nothing ran`]);
  if (proven.length > 0) rows.push(['also proven', proven.join(', ')]);
  if (unchecked.length > 0) rows.push(['not checked', `${unchecked.join(', ')} (add --commitment)`]);
  print(`The receipt is valid.\n${formatColumns(rows)}`);
}

async function run(path: string, flags: VerifyFlags): Promise<void> {
  if (path === '-' && flags.commitment === '-')
    throw new UsageError('only one of the two can come from standard input');
  let finding: Finding;
  try {
    finding = await check(path, readEpochs(flags.cluster), flags);
  } catch (error) {
    if (flags.json && error instanceof PhalanxError)
      printJson({ valid: false, code: error.code, detail: error.message });
    throw error;
  }
  printFinding(finding, flags.json === true);
}

export function register(program: Command): void {
  program
    .command('verify')
    .description('check a receipt offline, with only the cluster file')
    .argument(
      '<receipt>',
      'a file with a receipt, or with a whole answer that holds one; - is standard input',
    )
    .option('--commitment <file>', "the position's commitment, to prove each request and result too")
    .addOption(
      new Option('--encoding <name>', 'the encoding that the API was asked for')
        .choices(['base64', 'utf8'])
        .default('base64'),
    )
    .addOption(clusterOption())
    .addOption(jsonOption())
    .action(run);
}
