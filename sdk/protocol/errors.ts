export interface ErrorDetails {
  /** What the reader can do about it. */
  remedy?: string;
  cause?: unknown;
}

/**
 * The base of every error that Phalanx raises on purpose. Branch on `code`, which is stable.
 *
 * @example
 * if (error instanceof PhalanxError) console.error(error.code, error.message, error.remedy);
 */
export class PhalanxError extends Error {
  readonly code: string;
  readonly remedy: string | undefined;

  constructor(code: string, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.name = new.target.name;
    this.code = code;
    this.remedy = details.remedy;
  }
}

/** Bytes, JSON or a file that do not have the expected form. */
export class FormatError extends PhalanxError {
  constructor(message: string, details?: ErrorDetails) {
    super('malformed', message, details);
  }
}

/** Well-formed data whose hashes or signatures do not hold. */
export class VerificationError extends PhalanxError {
  constructor(message: string, details?: ErrorDetails) {
    super('verification-failed', message, details);
  }
}
