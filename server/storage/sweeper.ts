// Deletes, a slice at a time, the rows that nothing reads any more. SQLite uses their pages again.
import { toHex } from '../../sdk/protocol/bytes.js';
import type { Tip } from '../execution/ports.js';
import type { Database } from './database.js';
import { heightBase, placeBase } from './epoch-keys.js';
import type { Floor } from './floor.js';
import { LazyStatements } from './lazy-statements.js';
import type { Tally } from './tally.js';

/** A small row costs about as much to delete as this many bytes of a large one. */
export const ROW_BYTES = 2048;

const HEIGHT = 'CAST(? AS INTEGER)';

/** What is left of one slice. */
interface Room {
  bytes: number;
}

export class Sweeper {
  private readonly sql: LazyStatements;

  constructor(
    database: Database,
    private readonly tally: Tally,
  ) {
    this.sql = new LazyStatements(database);
  }

  /** What the file holds, without its free pages. */
  usedBytes(): number {
    const pragma = (name: string): number => this.sql.value(`PRAGMA ${name}`);
    return (pragma('page_count') - pragma('freelist_count')) * pragma('page_size');
  }

  lastTimestamp(): number | undefined {
    return this.sql.value('SELECT timestamp FROM commitments ORDER BY position DESC LIMIT 1');
  }

  /** The position at which a slice that starts after `after` ends. `isWanted` is given each commitment's time. */
  sliceEnd(after: number, through: number, bytes: number, isWanted: (timestamp: number) => boolean): number {
    let [end, left] = [after, bytes];
    const rows = this.sql.iterate<{ position: number; timestamp: number; size: number }>(
      `SELECT position, timestamp, length(body) + length(results) AS size
       FROM commitments LEFT JOIN commands ON id = command WHERE position > ? AND position <= ? ORDER BY position`,
      after,
      through,
    );
    for (const { position, timestamp, size } of rows) {
      if (left <= 0 || !isWanted(timestamp)) break;
      end = position;
      left -= size + 2 * ROW_BYTES;
    }
    return end;
  }

  /** The order-batch that released a position. Its height is the last at which one of its commands was picked. */
  batchAround(position: number): (Tip & { first: number; height: number }) | undefined {
    const row = this.sql.row<
      (Omit<Tip, 'chain'> & { first: number; height: number; chain: Uint8Array }) | undefined
    >(
      `SELECT first, position, chain, timestamp,
         (SELECT max(picked_at) FROM commitments WHERE position BETWEEN first AND first + count - 1) AS height
       FROM (SELECT first, count FROM checkpoints WHERE first <= ? ORDER BY first DESC LIMIT 1)
       JOIN commitments ON position = first + count - 1`,
      position,
    );
    return row && row.position >= position ? { ...row, chain: toHex(row.chain) } : undefined;
  }

  /** True once no history is left below the floor. `keepsAbandoned` says that a restart lies above it. */
  sweepHistory(floor: Floor, keepsAbandoned: boolean, bytes: number): boolean {
    const { sql } = this;
    const room = { bytes };
    const { epoch, height, position, firstDecision, firstLogs } = floor;
    const stored = `${heightBase(epoch)} + ${HEIGHT}`;
    const steps = [
      () => this.sweepCommitments(position, room),
      () => this.sweep(room, 'checkpoints', 'first', '0', 'first <= ?', position),
      () => this.sweep(room, 'evidence', 'position', 'length(evidence)', 'position <= ?', position),
      () => this.sweep(room, 'decisions', 'height', 'length(payload)', `height < ${stored}`, firstDecision),
      () => this.sweep(room, 'cursors', 'height', '0', `height < ${stored}`, height),
      () => this.sweep(room, 'logs', 'rowid', 'length(content)', 'author < ?', placeBase(epoch)),
      ...firstLogs.map((number, author) => () => {
        const where = 'author = ? AND number < ?';
        return this.sweep(room, 'logs', 'rowid', 'length(content)', where, placeBase(epoch) + author, number);
      }),
    ];
    // Each table gets a go, so that none falls behind while another always has more.
    const isDone = steps.map((step) => {
      room.bytes = Math.max(room.bytes, bytes / steps.length);
      return step();
    });
    sql.run('DELETE FROM early_picks WHERE epoch < ?', epoch);
    if (
      !keepsAbandoned &&
      sql.run('DELETE FROM commands WHERE id IN (SELECT command FROM abandoned_picks)') > 0
    )
      sql.run('DELETE FROM abandoned_picks');
    return isDone.every(Boolean);
  }

  /** True once nothing is left of dropped snapshots, nor of the undo rows of finished scans. */
  sweepSnapshots(bytes: number): boolean {
    const room = { bytes };
    const of = (stages: string): string => `snapshot IN (SELECT id FROM snapshots WHERE stage ${stages})`;
    const isDone =
      this.sweep(room, 'snapshot_undo', 'rowid', 'ifnull(length(value), 0)', of("!= 'scanning'")) &&
      this.sweep(room, 'snapshot_chunks', 'rowid', 'length(bytes)', of("= 'dropped'"));
    if (isDone) this.sql.run("DELETE FROM snapshots WHERE stage = 'dropped'");
    return isDone;
  }

  /** True once nothing is staged. */
  sweepStaging(bytes: number): boolean {
    const room = { bytes };
    return (
      this.sweep(room, 'staged_records', 'rowid', 'length(content)', 'TRUE') &&
      this.sweep(room, 'staged_proposers', 'proposer', '0', 'TRUE') &&
      this.sweep(room, 'staged_state', 'key', 'length(value)', 'TRUE')
    );
  }

  private sweepCommitments(through: number, room: Room): boolean {
    const { sql } = this;
    const last = this.sliceEnd(0, through, room.bytes, () => true);
    if (last === 0) return true;
    this.tally.fold(last);
    sql.run('DELETE FROM commands WHERE id IN (SELECT command FROM commitments WHERE position <= ?)', last);
    sql.run('DELETE FROM commitments WHERE position <= ?', last);
    room.bytes = 0;
    return sql.value('SELECT 1 FROM commitments WHERE position <= ?', through) === undefined;
  }

  /** Deletes the first rows that match, as far as there is room. True if none is left. */
  private sweep(
    room: Room,
    table: string,
    key: string,
    size: string,
    where: string,
    ...values: unknown[]
  ): boolean {
    let [count, isAll] = [0, true];
    for (const row of this.sql.iterate<{ size: number }>(
      `SELECT ${size} AS size FROM ${table} WHERE ${where}`,
      ...values,
    )) {
      isAll = room.bytes > 0;
      if (!isAll) break;
      count++;
      room.bytes -= row.size + ROW_BYTES;
    }
    if (count > 0)
      this.sql.run(
        `DELETE FROM ${table} WHERE ${key} IN (SELECT ${key} FROM ${table} WHERE ${where} LIMIT ?)`,
        ...values,
        count,
      );
    return isAll;
  }
}
