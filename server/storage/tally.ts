// What snapshots need to know of the whole history. It is worked out in slices, behind execution.
import { weightOfBatches, weightOfCommands } from '../execution/weight.js';
import type { Database } from './database.js';
import { heightBase } from './epoch-keys.js';
import { LazyStatements } from './lazy-statements.js';

export interface ProposerRow {
  proposer: Uint8Array;
  sequence: number;
}

export class Tally {
  private readonly sql: LazyStatements;

  constructor(database: Database) {
    this.sql = new LazyStatements(database);
  }

  /** The table of proposers is as of this position. */
  folded(): number {
    return this.sql.value('SELECT folded FROM tally');
  }

  /** Brings the table of proposers up to a position. */
  fold(through: number): void {
    const folded = this.folded();
    if (through <= folded) return;
    this.sql.run(
      `INSERT INTO proposers SELECT proposer, max(sequence) FROM commitments NOT INDEXED
       WHERE position > ? AND position <= ? GROUP BY proposer
       ON CONFLICT DO UPDATE SET sequence = max(sequence, excluded.sequence)`,
      folded,
      through,
    );
    this.setFolded(through);
  }

  setFolded(position: number): void {
    this.sql.run('UPDATE tally SET folded = ?', position);
  }

  proposers(from: Uint8Array): Iterable<ProposerRow> {
    return this.sql.iterate('SELECT * FROM proposers WHERE proposer >= ? ORDER BY proposer', from);
  }

  /**
   * Weighs up to so many more commands and batches that an older version executed in this epoch. Returns the weight
   * of them all once none is left.
   */
  weigh(epoch: { epoch: number; after: number; replicas: number }, rows: number): number | undefined {
    const { sql } = this;
    const { position, height, weight } = sql.row<{ position: number; height: number; weight: number }>(
      'SELECT unweighed_position AS position, unweighed_height AS height, old_weight AS weight FROM tally',
    );
    if (position <= epoch.after && height === 0) return weight;
    const [toPosition, toHeight] = [Math.max(epoch.after, position - rows), Math.max(0, height - rows)];
    const commands = sql.row<{ count: number; bytes: number }>(
      `SELECT count(*) AS count, total(length(body) + length(results)) AS bytes
       FROM commitments CROSS JOIN commands ON id = command WHERE position > ? AND position <= ?`,
      toPosition,
      position,
    );
    const stored = `${heightBase(epoch.epoch)} + CAST(? AS INTEGER)`;
    const batches = sql.row<{ count: number; bytes: number }>(
      `SELECT count(*) AS count, total(length(payload)) AS bytes FROM decisions
       WHERE height > ${stored} AND height <= ${stored} AND length(payload) > 0`,
      toHeight,
      height,
    );
    sql.run(
      'UPDATE tally SET unweighed_position = ?, unweighed_height = ?, old_weight = ?',
      toPosition,
      toHeight,
      weight +
        weightOfCommands(commands.count, commands.bytes, epoch.replicas) +
        weightOfBatches(batches.count, batches.bytes),
    );
    return undefined;
  }

  /** For a position of the current epoch whose results were replaced by ones that are so much longer. */
  reweigh(position: number, bytes: number): void {
    this.sql.run(
      'UPDATE tally SET old_weight = old_weight + ? WHERE unweighed_position < ?',
      bytes,
      position,
    );
  }

  /** For a new epoch, whose weight starts at 0, or a snapshot, which says its own. */
  forgetOldWeight(): void {
    this.sql.run('UPDATE tally SET unweighed_position = 0, unweighed_height = 0, old_weight = 0');
  }
}
