// Every kind of work that a client can cause, and how much of the replica's time it may have.
import { FairQueue, SLICE_MS } from './fair-queue.js';

/** A larger command or body takes too long to check for it to be part of `intake`. */
export const BULK_BYTES = 256 * 1024;
/** While nothing is being ordered, only what a slice takes beyond this counts. */
const FREE_WHEN_IDLE_MS = 8;
const SLICE_MS_A_COMMAND = 1 / 2;
const LONGEST_SLICE_MS = 40;
const A_TENTH = { share: 0.1, burstMs: 500 };

export interface Queues {
  /** Reading sockets, taking commands and sending answers. Its jobs are all short, so it needs no limit. */
  intake: FairQueue;
  /** Whatever is read from the history, and large commands. */
  reads: FairQueue;
  /** The rest can each take long, so they are kept from holding up each other. */
  queries: FairQueue;
  explanations: FairQueue;
  explorer: FairQueue;
}

/**
 * With many commands on their way every turn is long. Short slices would then leave clients' commands unread, and
 * they would be fetched from peers as well, which makes turns longer still.
 */
export const intakeSliceMs = (waitedMs: number, load: number): number =>
  Math.max(SLICE_MS, Math.min(2 * waitedMs, load * SLICE_MS_A_COMMAND, LONGEST_SLICE_MS));

export const createQueues = (replica: { isOrdering: boolean; core: { load: number } }): Queues => ({
  intake: new FairQueue(undefined, (waitedMs) => intakeSliceMs(waitedMs, replica.core.load)),
  reads: new FairQueue({
    share: 1 / 3,
    burstMs: 4,
    countedMs: (sliceMs) => (replica.isOrdering ? sliceMs : Math.max(0, sliceMs - FREE_WHEN_IDLE_MS)),
  }),
  queries: new FairQueue(A_TENTH),
  explanations: new FairQueue(A_TENTH),
  explorer: new FairQueue(A_TENTH),
});
