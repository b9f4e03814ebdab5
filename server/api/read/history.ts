// All that the read routes know of whoever serves them.
import type { Member } from '../../../sdk/protocol/cluster.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import type { Receipt } from '../../../sdk/protocol/receipt.js';
import type { CommitmentBatch } from '../../execution/commitment-chain.js';
import type { Snapshot } from '../../snapshots/snapshot.js';
import type { Records } from '../../storage/records.js';

interface Events {
  (event: 'executed', listener: (batch: CommitmentBatch) => void): unknown;
  (event: 'receipts', listener: (position: number) => void): unknown;
  (event: 'pruned', listener: (position: number, hasJumped: boolean) => void): unknown;
}

export type HeldSnapshot = Pick<Snapshot, 'header' | 'name' | 'chunks' | 'signatures' | 'manifest' | 'chunk'>;

export interface History {
  /** Every epoch that is known, which may be more than are executed. */
  readonly epochs: Epochs;
  /** The epoch of the next position. Read it anew each time. */
  readonly cluster: Epoch;
  /** The members of the approved plans that wait. Clients send to them too. */
  readonly planned: readonly Member[];
  readonly store: Records;
  /** Oldest first. Read them anew each time. */
  readonly snapshots: readonly HeldSnapshot[];
  /** The last position. */
  readonly position: number;
  /** Every position up to this one has a receipt. */
  readonly receiptPosition: number;
  receipt(position: number): Receipt | undefined;
  on: Events;
  off: Events;
}
