// All that the read routes know of whoever serves them.
import type { Cluster } from '../../../sdk/protocol/cluster.js';
import type { Receipt } from '../../../sdk/protocol/receipt.js';
import type { CommitmentBatch } from '../../execution/commitment-chain.js';
import type { Records } from '../../storage/records.js';

interface Events {
  (event: 'executed', listener: (batch: CommitmentBatch) => void): unknown;
  (event: 'receipts', listener: (position: number) => void): unknown;
}

export interface History {
  readonly cluster: Cluster;
  readonly store: Records;
  /** The last position. */
  readonly position: number;
  /** Every position up to this one has a receipt. */
  readonly receiptPosition: number;
  receipt(position: number): Receipt | undefined;
  on: Events;
  off: Events;
}
