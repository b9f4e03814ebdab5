// What the parts of server/snapshots/ are given.
import type { Cluster } from '../../sdk/protocol/cluster.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { Portability } from '../consensus/engine.js';
import type { Tuning } from '../context/tuning.js';
import type { Notice } from '../replica/core.js';
import type { Store } from '../storage/store.js';
import type { SnapshotMessage } from './messages.js';

/** With neither, nothing is pruned. With both, whatever is past either of them is. */
export interface Retention {
  /** In seconds of agreed time. */
  age?: number | undefined;
  bytes?: number | undefined;
}

export const isPruning = ({ age, bytes }: Retention): boolean => age !== undefined || bytes !== undefined;

/** A replica that was told to keep its history, and has some, would rather wait for the code that it lacks. */
export const mayForgoHistory = (retention: Retention, store: Store): boolean =>
  isPruning(retention) || store.commitments.tip().position === 0;

/** Peers, by the numbers that this process has for them. */
export interface Peers {
  readonly wanted: ReadonlyMap<number, unknown>;
  /** By place. */
  peersOf(terms: Pick<Cluster, 'replicas'>): number[];
  isDown(peer: number): boolean;
}

export interface Surroundings {
  store: Store;
  epochs: Epochs;
  peers: Peers;
  /** The terms of the plans that may soon take effect. */
  planned(): Pick<Cluster, 'replicas'>[];
  tuning: Tuning;
  retention: Retention;
  portability: Portability;
  /** The same on all replicas. Only the simulator makes it small. */
  chunkBytes: number;
  send(to: Iterable<number>, message: SnapshotMessage): void;
  notify(level: Notice['level'], message: string): void;
}
