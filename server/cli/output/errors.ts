// A command fails by throwing. This turns what it threw into words and an exit status.
import { CommanderError } from 'commander';
import { type ErrorDetails, PhalanxError } from '../../../sdk/protocol/errors.js';
import { explainFileError } from '../../node/files.js';
import { terminalSafe } from './terminal.js';

export const EXIT_FAILED = 1;
const EXIT_USAGE = 2;

/** Flags or arguments that cannot be right, whatever the files and the cluster hold. */
export class UsageError extends PhalanxError {
  constructor(message: string, details?: ErrorDetails) {
    super('usage', message, details);
  }
}

/** Runs a check of what was typed, so that its refusal counts as wrong usage. */
export function asUsage<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof PhalanxError ? new UsageError(error.message, { remedy: error.remedy }) : error;
  }
}

/** Prints to standard error, and returns the exit status. */
export function reportError(thrown: unknown): number {
  // Commander has printed its own message, or the help.
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? 0 : EXIT_USAGE;
  const { syscall, path } = (thrown ?? {}) as NodeJS.ErrnoException;
  // A failed write to an open file does not name it.
  const error = explainFileError(thrown, syscall === 'write' ? (path ?? 'cannot write') : undefined);
  if (!(error instanceof PhalanxError)) {
    console.error('error: this was not expected, and may be a bug in Phalanx:', error);
    return EXIT_FAILED;
  }
  console.error(`error: ${terminalSafe(error.message)}`);
  if (error.remedy) console.error(terminalSafe(error.remedy));
  return error instanceof UsageError ? EXIT_USAGE : EXIT_FAILED;
}
