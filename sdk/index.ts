// Everything here must keep working for ever, so there is little of it.
export { connect } from './client.js';
export { ConnectError, SubmitError, SubscribeError } from './errors.js';
export type { Cluster } from './protocol/cluster.js';
export type { ClusterFile } from './protocol/epochs/epochs.js';
export { FormatError, PhalanxError, VerificationError } from './protocol/errors.js';
export type { Receipt } from './protocol/receipt.js';
export type {
  Answer,
  CallOptions,
  Client,
  Commitment,
  ConnectOptions,
  Sealed,
  Signer,
  Submitted,
  SubscribeOptions,
} from './types.js';
export { verifyReceipt } from './verify.js';
