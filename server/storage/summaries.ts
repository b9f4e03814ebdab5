// Commitments at a glance, without the cost of their bodies.

import { toHex } from '../../sdk/protocol/bytes.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { PATHS, type Path } from '../../sdk/protocol/commitment.js';
import { hasEnvelope } from '../../sdk/protocol/sealing/envelope.js';
import { unlessDamaged } from '../context/damage.js';
import type { Database, Statement } from './database.js';
import { type Integrity, ifReadable } from './integrity.js';

/** A larger body costs too much to read and check for a glance. */
const MAX_PEEKED_BYTES = 256 * 1024;
const PEEK = `length(body) AS bytes, CASE WHEN length(body) <= ${MAX_PEEKED_BYTES} THEN body END AS body`;

export interface Summary {
  position: number;
  digest: string;
  proposer: string;
  sequence: number;
  path: Path;
  timestamp: number;
  pickedAtHeight: number;
  bytes: number;
  /** Null if it is large or damaged. */
  body: Uint8Array | null;
}

/** All that may be told of a command that has no position yet. */
export interface PendingSummary {
  bytes: number;
  /** Null if it is large or damaged. */
  hasEnvelope: boolean | null;
}

type Row = Omit<Summary, 'digest' | 'proposer' | 'path'> & {
  digest: Uint8Array;
  proposer: Uint8Array;
  path: number;
};

export class Summaries {
  private readonly selectRange: Statement<Row>;
  private readonly selectPending: Statement<Pick<Row, 'bytes' | 'body'>>;
  private readonly selectPaths: Statement<{ path: number; count: number }>;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.selectRange = database.prepare(
      `SELECT position, digest, proposer, sequence, path, timestamp, picked_at AS pickedAtHeight,
              ${PEEK}
       FROM commitments CROSS JOIN commands ON id = command WHERE position BETWEEN ? AND ? ORDER BY position`,
    );
    this.selectPending = database.prepare(
      `SELECT ${PEEK} FROM pending CROSS JOIN commands ON id = command ORDER BY command DESC LIMIT ?`,
    );
    this.selectPaths = database.prepare(
      'SELECT path, count(*) AS count FROM commitments WHERE position BETWEEN ? AND ? GROUP BY path',
    );
  }

  between(first: number, last: number): Summary[] {
    return this.selectRange.all(first, last).map((row) => ({
      ...row,
      body: this.soundBody(row) ?? null,
      digest: toHex(row.digest),
      proposer: toHex(row.proposer),
      path: PATHS[row.path] as Path,
    }));
  }

  /** Newest first. */
  pending(limit: number): PendingSummary[] {
    return this.selectPending.all(limit).map(({ bytes, body }) => ({
      bytes,
      hasEnvelope: body && (ifReadable(() => hasEnvelope(body)) ?? null),
    }));
  }

  private soundBody({ position, digest, body }: Row): Uint8Array | undefined {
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
