import { fromHex, toHex } from '../../sdk/protocol/bytes.js';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { decode, type Reader, Writer } from '../../sdk/protocol/codec.js';
import type { Slot } from '../../sdk/protocol/command.js';
import { PATHS, type Path } from '../../sdk/protocol/commitment.js';
import type { Cursors, Cut, PickAt, RuleStore } from '../execution/ports.js';
import type { Database, Statement } from './database.js';
import { heightBase, OWN_HEIGHT } from './epoch-keys.js';

interface ParkedRow {
  proposer: Uint8Array;
  sequence: number;
  digest: Uint8Array;
  path: number;
  timestamp: number;
  picked_at: number;
}

export const writeCursors = (writer: Writer, cursors: Cursors['cursors']): Writer =>
  writer.list(cursors, (out, { agreed, oldestOpen, stampUs }) =>
    out.u64(agreed).u64(oldestOpen).u64(stampUs),
  );

export const readCursors = (reader: Reader): Cursors['cursors'] =>
  reader.list(MAX_REPLICAS, () => ({
    agreed: reader.u64(),
    oldestOpen: reader.u64(),
    stampUs: reader.u64(),
  }));

export class RuleTables implements RuleStore {
  private readonly insertCursors: Statement;
  private readonly selectCursors: Statement<{ height: number; cursors: Uint8Array }>;
  private readonly insertParked: Statement;
  private readonly deleteParked: Statement;
  private readonly selectParked: Statement<ParkedRow>;

  private readonly insertCut: Statement;
  private readonly selectCut: Statement<Omit<Cut, 'epochId'> & { next: Uint8Array }>;

  constructor(
    database: Database,
    private readonly epoch = 0,
  ) {
    const base = heightBase(epoch);
    this.insertCursors = database.prepare(`INSERT INTO cursors VALUES (${base} + CAST(? AS INTEGER), ?)`);
    this.selectCursors = database.prepare(
      `SELECT ${OWN_HEIGHT} AS height, cursors FROM cursors c
       WHERE c.height > ${base} AND c.height <= min(${base} + CAST(? AS INTEGER), ${heightBase(epoch + 1)})
       ORDER BY c.height DESC LIMIT 1`,
    );
    this.insertCut = database.prepare('INSERT OR REPLACE INTO cuts VALUES (?, ?, ?, ?, ?)');
    this.selectCut = database.prepare(
      'SELECT height, position, last, next_id AS next FROM cuts WHERE epoch = ?',
    );
    this.insertParked = database.prepare('INSERT INTO parked VALUES (?, ?, ?, ?, ?, ?)');
    this.deleteParked = database.prepare('DELETE FROM parked WHERE proposer = ? AND sequence = ?');
    this.selectParked = database.prepare('SELECT * FROM parked ORDER BY proposer, sequence');
  }

  lastCursors(upToHeight = Number.MAX_SAFE_INTEGER): Cursors | undefined {
    const row = this.selectCursors.get(upToHeight);
    if (!row) return undefined;
    return decode(row.cursors, (reader) => ({
      height: row.height,
      cursors: readCursors(reader),
      weight: reader.remaining > 0 ? reader.u64() : 0,
    }));
  }

  saveCursors({ height, cursors, weight }: Cursors): void {
    this.insertCursors.run(height, writeCursors(new Writer(), cursors).u64(weight).finish());
  }

  cut(): Cut | undefined {
    const row = this.selectCut.get(this.epoch);
    return row && { height: row.height, position: row.position, last: row.last, epochId: toHex(row.next) };
  }

  saveCut({ height, position, last, epochId }: Cut): void {
    this.insertCut.run(this.epoch, height, position, last, fromHex(epochId));
  }

  parked(): PickAt[] {
    return this.selectParked.all().map((row) => ({
      proposer: toHex(row.proposer),
      sequence: row.sequence,
      digest: toHex(row.digest),
      path: PATHS[row.path] as Path,
      timestamp: row.timestamp,
      height: row.picked_at,
    }));
  }

  park({ proposer, sequence, digest, path, timestamp, height }: PickAt): void {
    this.insertParked.run(
      fromHex(proposer),
      sequence,
      fromHex(digest),
      PATHS.indexOf(path),
      timestamp,
      height,
    );
  }

  unpark({ proposer, sequence }: Slot): void {
    this.deleteParked.run(fromHex(proposer), sequence);
  }
}
