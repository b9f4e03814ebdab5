// The tables as a reader of the history sees them.

import type { CommitmentTable } from './commitments.js';
import type { ConflictTable } from './conflicts.js';
import type { ConsensusTables } from './consensus.js';
import type { EarlyPickTable } from './early-picks.js';
import type { Floor } from './floor.js';
import type { LogTable } from './logs.js';
import type { RuleTables } from './rule-state.js';
import type { Summaries } from './summaries.js';

/** What starts empty in each epoch. Replicas are named by their places in it. */
export interface EpochRecords {
  readonly logs: Pick<LogTable, 'page'>;
  readonly consensus: Pick<ConsensusTables, 'decisions'>;
  readonly rule: Pick<RuleTables, 'lastCursors' | 'cut'>;
  readonly conflicts: Pick<ConflictTable, 'all'>;
}

export interface Records {
  /** The epoch that is being executed. */
  readonly epoch: number;
  /** What lies below it is pruned. Read it anew each time. */
  readonly floor: Floor;
  readonly commitments: Pick<CommitmentTable, 'at' | 'inSlot' | 'isPruned' | 'positionOf' | 'page'>;
  readonly rule: Pick<RuleTables, 'parked'>;
  readonly earlyPicks: Pick<EarlyPickTable, 'latest'>;
  readonly summaries: Pick<Summaries, 'between' | 'pending' | 'pathCounts'>;
  tablesOf(epoch: number): EpochRecords;
}
