import { type ErrorDetails, PhalanxError } from './protocol/errors.js';
import type { Receipt } from './protocol/receipt.js';

export type SubmitErrorCode =
  | 'timeout'
  | 'aborted'
  | 'closed'
  | 'too-large'
  | 'queue-full'
  | 'proposer-not-allowed'
  | 'key-in-use'
  | 'signer-failed'
  | 'sealed-only'
  | 'voided'
  | 'overtaken'
  | 'pruned'
  | 'history-replaced'
  | 'wrong-cluster';

export type SubmitErrorDetails = ErrorDetails & { digest?: string; seed?: string; receipt?: Receipt };

/**
 * A request or query that got no proven answer.
 *
 * @example
 * if (error instanceof SubmitError && !error.mayCommit) await client.submit(request);
 */
export class SubmitError extends PhalanxError {
  declare readonly code: SubmitErrorCode;
  /** If false, the request has not run and never will, so it is safe to submit it again. */
  readonly mayCommit: boolean;
  /** With `mayCommit`, the digest of the command that carries the request. */
  readonly digest: string | undefined;
  /** With `voided`: the command's seed as hex, and the receipt of the verdict that the seed refutes. */
  declare readonly seed?: string;
  declare readonly receipt?: Receipt;

  constructor(code: SubmitErrorCode, message: string, details: SubmitErrorDetails = {}) {
    const doubt = code === 'pruned' ? 'have run' : 'still commit';
    super(code, details.digest === undefined ? message : `${message}; the request may ${doubt}`, details);
    this.mayCommit = details.digest !== undefined;
    this.digest = details.digest;
    if (details.seed) Object.assign(this, { seed: details.seed, receipt: details.receipt });
  }
}

export type SubscribeErrorCode = 'declined' | 'stalled' | 'pruned' | 'history-replaced' | 'wrong-cluster';

/**
 * A subscription cannot go on. All that it yielded before was verified.
 *
 * @example
 * if (error instanceof SubscribeError && error.code === 'declined') subscribeAgainLater();
 */
export class SubscribeError extends PhalanxError {
  declare readonly code: SubscribeErrorCode;
  /** With `pruned`: the position from which the order can still be read. */
  declare readonly oldest?: number;
}

export type ConnectErrorCode =
  'unreachable' | 'wrong-cluster' | 'wrong-epoch' | 'aborted' | 'sealing-off' | 'sealed-only';

/**
 * `connect` gave no client.
 *
 * @example
 * if (error instanceof ConnectError && error.code === 'unreachable') tryAgainLater();
 */
export class ConnectError extends PhalanxError {
  declare readonly code: ConnectErrorCode;
}
