// Commitments at a glance, without the cost of their bodies.
import { toHex } from '../../sdk/protocol/bytes.js';
import { PATHS, type Path } from '../../sdk/protocol/commitment.js';
import type { Database, Statement } from './database.js';

/** SQLite reads a whole value to take a part of it, so the start of a larger body is not worth having. */
const MAX_PEEKED_BYTES = 256 * 1024;

export interface Summary {
  position: number;
  digest: string;
  proposer: string;
  sequence: number;
  path: Path;
  timestamp: number;
  pickedAtHeight: number;
  bytes: number;
  /** The body's first bytes, unless it is large. */
  start: Uint8Array | null;
}

type Row = Omit<Summary, 'digest' | 'proposer' | 'path'> & {
  digest: Uint8Array;
  proposer: Uint8Array;
  path: number;
};

export class Summaries {
  private readonly selectRange: Statement<Row>;
  private readonly selectPaths: Statement<{ path: number; count: number }>;

  constructor(database: Database) {
    this.selectRange = database.prepare(
      `SELECT position, digest, proposer, sequence, path, timestamp, picked_at AS pickedAtHeight,
              length(body) AS bytes, CASE WHEN length(body) <= ${MAX_PEEKED_BYTES} THEN substr(body, 1, ?) END AS start
       FROM commitments CROSS JOIN commands ON id = command WHERE position BETWEEN ? AND ? ORDER BY position`,
    );
    this.selectPaths = database.prepare(
      'SELECT path, count(*) AS count FROM commitments WHERE position BETWEEN ? AND ? GROUP BY path',
    );
  }

  between(first: number, last: number, startBytes: number): Summary[] {
    return this.selectRange.all(startBytes, first, last).map((row) => ({
      ...row,
      digest: toHex(row.digest),
      proposer: toHex(row.proposer),
      path: PATHS[row.path] as Path,
    }));
  }

  pathCounts(first: number, last: number): Record<Path, number> {
    const counts = { normal: 0, safe: 0, forced: 0 };
    for (const { path, count } of this.selectPaths.all(first, last)) counts[PATHS[path] as Path] = count;
    return counts;
  }
}
