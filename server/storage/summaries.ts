// Commitments at a glance, without the cost of their bodies.

import { toHex } from '../../sdk/protocol/bytes.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { PATHS, type Path } from '../../sdk/protocol/commitment.js';
import { unlessDamaged } from '../context/damage.js';
import type { Database, Statement } from './database.js';
import type { Integrity } from './integrity.js';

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
  /** The body's first bytes, unless it is large or damaged. */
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

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.selectRange = database.prepare(
      `SELECT position, digest, proposer, sequence, path, timestamp, picked_at AS pickedAtHeight,
              length(body) AS bytes, CASE WHEN length(body) <= ${MAX_PEEKED_BYTES} THEN body END AS start
       FROM commitments CROSS JOIN commands ON id = command WHERE position BETWEEN ? AND ? ORDER BY position`,
    );
    this.selectPaths = database.prepare(
      'SELECT path, count(*) AS count FROM commitments WHERE position BETWEEN ? AND ? GROUP BY path',
    );
  }

  between(first: number, last: number, startBytes: number): Summary[] {
    return this.selectRange.all(first, last).map((row) => ({
      ...row,
      start: this.soundBody(row)?.subarray(0, startBytes) ?? null,
      digest: toHex(row.digest),
      proposer: toHex(row.proposer),
      path: PATHS[row.path] as Path,
    }));
  }

  private soundBody({ position, digest, start: body }: Row): Uint8Array | undefined {
    const { integrity } = this;
    if (!body) return undefined;
    const isSound = (): boolean => decodeCommand(integrity.clusterId, body).digest === toHex(digest);
    return unlessDamaged(() => integrity.checked(`position ${position}`, () => isSound() && body));
  }

  pathCounts(first: number, last: number): Record<Path, number> {
    const counts = { normal: 0, safe: 0, forced: 0 };
    for (const { path, count } of this.selectPaths.all(first, last)) counts[PATHS[path] as Path] = count;
    return counts;
  }
}
