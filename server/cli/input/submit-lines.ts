// Submits a stream of requests at the cluster's pace, and accounts for every line.
import { type Client, SubmitError, type Submitted } from '../../../sdk/index.js';
import { toBase64 } from '../../../sdk/protocol/bytes.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { showStart } from '../output/show-bytes.js';
import { drained, print, whenReaderLeaves } from '../output/stdout.js';
import { formatCount, Progress, printJson, printWarning } from '../output/terminal.js';
import type { RequestLine } from './request-lines.js';

const REFUSALS_SHOWN = 10;

/** The form of the answer to POST /v1/requests, which `verify` reads. */
export const answerJson = ({ sealed, receipt, ...answer }: Submitted): object => ({
  ...answer,
  result: toBase64(answer.result),
  sealed: sealed && { verdict: sealed.verdict, seed: sealed.seed },
  receipt,
});

/** For output that failed after all was committed, where a second try would order it twice. */
export const unprinted = (error: unknown, outcome: string): unknown =>
  error instanceof PhalanxError
    ? new PhalanxError(error.code, error.message, { remedy: `${outcome} Do not submit again.` })
    : error;

/** Counts what became of the lines. They commit in order, so the first that fails says where to resume. */
class Tally {
  committed = 0;
  refused = 0;
  firstPosition = 0;
  lastPosition = 0;
  lastCommittedLine = 0;
  lastUncertainLine = 0;
  failure: { line: number; error: unknown } | undefined;
  /** Why answers can no longer be printed. */
  outputError: unknown;
  isReaderGone = false;
  readonly progress = new Progress();

  constructor(private readonly isJson: boolean) {}

  succeeded(line: number, answer: Submitted): void {
    this.committed++;
    this.firstPosition = Math.min(this.firstPosition || answer.position, answer.position);
    this.lastPosition = Math.max(this.lastPosition, answer.position);
    this.lastCommittedLine = Math.max(this.lastCommittedLine, line);
    if (this.isJson) this.output(() => printJson({ line, ...answerJson(answer) }));
    else if (answer.refused && ++this.refused <= REFUSALS_SHOWN) {
      this.progress.clear();
      printWarning(`line ${line}: the application refused it: ${showStart(answer.result, 200)}`);
    }
    if (!this.isJson || !process.stdout.isTTY)
      this.progress.update(
        () => `${formatCount(this.committed)} requests committed, up to line ${formatCount(line)}`,
      );
  }

  output(write: () => void): void {
    try {
      if (!this.outputError) write();
    } catch (error) {
      this.outputError = error;
    }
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
    const lines = doubtful === line ? `Line ${line}` : `Lines ${line} to ${doubtful}`;
    return `${this.summary} ${lines} may have committed, or may yet: look with "phalanx tail", then go on with --from-line.`;
  }
}

/** The first failure aborts `stop`, and the error says where to resume. */
export async function submitLines(
  client: Client,
  lines: AsyncIterable<RequestLine>,
  flags: { fromLine: number; json?: boolean },
  stop: AbortController,
): Promise<void> {
  const tally = new Tally(flags.json === true);
  const { signal } = stop;
  whenReaderLeaves(() => {
    tally.isReaderGone = true;
    tally.outputError ??= new PhalanxError(
      'output-closed',
      'standard output was closed before the last line was sent',
    );
  });
  let outstanding = 0;
  let idle: (() => void) | undefined;
  let nextLine = flags.fromLine;
  try {
    for await (const { line, bytes } of lines) {
      if (line < flags.fromLine) continue;
      await Promise.all([client.ready({ signal }), tally.outputError ?? drained(signal)]);
      // What is in flight goes on, so that the place to resume is certain.
      if (tally.outputError) throw tally.outputError;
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
    if (tally.committed === 0)
      printWarning(`the input has no request${flags.fromLine > 1 ? ` from line ${flags.fromLine} on` : ''}`);
    if (!flags.json) tally.output(() => print(tally.summary));
    if (tally.outputError && !tally.isReaderGone) throw unprinted(tally.outputError, tally.summary);
    return;
  }
  const { line, error } = tally.failure;
  if (!(error instanceof PhalanxError)) throw error;
  const message = error instanceof SubmitError ? `line ${line}: ${error.message}` : error.message;
  throw new PhalanxError(error.code, message, {
    remedy: `${error.remedy ?? ''} ${tally.advice(line)}`.trim(),
  });
}
