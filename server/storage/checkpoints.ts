import { fromHex, toHex } from '../../sdk/protocol/bytes.js';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { decode, encode } from '../../sdk/protocol/codec.js';
import { readSignatures, writeSignatures } from '../execution/checkpoint-messages.js';
import type { CheckpointStore, SignedCheckpoint } from '../execution/ports.js';
import type { Database, Statement } from './database.js';

interface Row {
  first: number;
  count: number;
  root: Uint8Array;
  signatures: Uint8Array;
}

const parse = ({ first, count, root, signatures }: Row): SignedCheckpoint => ({
  first,
  count,
  root: toHex(root),
  signatures: decode(signatures, (reader) => readSignatures(reader, MAX_REPLICAS)),
});

export class CheckpointTable implements CheckpointStore {
  private readonly upsert: Statement;
  private readonly selectCovering: Statement<Row>;
  private readonly selectPage: Statement<Row>;
  private readonly selectIncomplete: Statement<{ first: number }>;

  constructor(database: Database) {
    this.upsert = database.prepare('INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?)');
    this.selectCovering = database.prepare(
      'SELECT * FROM checkpoints WHERE first <= ? ORDER BY first DESC LIMIT 1',
    );
    this.selectPage = database.prepare('SELECT * FROM checkpoints WHERE first >= ? ORDER BY first LIMIT ?');
    this.selectIncomplete = database.prepare(
      'SELECT first FROM checkpoints INDEXED BY incomplete_checkpoints WHERE complete = 0 ORDER BY first LIMIT 1',
    );
  }

  save({ first, count, root, signatures }: SignedCheckpoint, complete: boolean): void {
    this.upsert.run(first, count, fromHex(root), complete ? 1 : 0, encode(signatures, writeSignatures));
  }

  covering(position: number): SignedCheckpoint | undefined {
    const row = this.selectCovering.get(position);
    return row && position < row.first + row.count ? parse(row) : undefined;
  }

  page(first: number, limit: number): SignedCheckpoint[] {
    return this.selectPage.all(first, limit).map(parse);
  }

  firstIncomplete(): number | undefined {
    return this.selectIncomplete.get()?.first;
  }
}
