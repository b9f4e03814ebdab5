// The tables as a reader of the history sees them.
import type { CommitmentTable } from './commitments.js';
import type { ConflictTable } from './conflicts.js';
import type { ConsensusTables } from './consensus.js';
import type { LogTable } from './logs.js';
import type { RuleTables } from './rule-state.js';
import type { Summaries } from './summaries.js';

export interface Records {
  readonly commitments: Pick<CommitmentTable, 'at' | 'inSlot' | 'positionOf' | 'page'>;
  readonly logs: Pick<LogTable, 'page'>;
  readonly consensus: Pick<ConsensusTables, 'decisions'>;
  readonly rule: Pick<RuleTables, 'lastCursors' | 'parked'>;
  readonly conflicts: Pick<ConflictTable, 'all'>;
  readonly summaries: Pick<Summaries, 'between' | 'pending' | 'pathCounts'>;
}
