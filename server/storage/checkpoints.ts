import { fromHex, toHex } from '../../sdk/protocol/bytes.js';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { decode, encode } from '../../sdk/protocol/codec.js';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { verifySignature } from '../crypto/ed25519.js';
import { readSignatures, writeSignatures } from '../execution/checkpoint-messages.js';
import type { CheckpointStore, SignedCheckpoint } from '../execution/ports.js';
import type { Database, Statement } from './database.js';
import type { Integrity } from './integrity.js';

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

/** Rows that were just written or verified are remembered, so that the usual read verifies no signature. */
const REMEMBERED_ROWS = 1024;

const fingerprint = ({ first, count, root, signatures }: Row): string =>
  `${first}/${count}/${toHex(root)}/${toHex(signatures)}`;

export class CheckpointTable implements CheckpointStore {
  private readonly sound = new Set<string>();
  private readonly upsert: Statement;
  private readonly selectCovering: Statement<Row>;
  private readonly selectPage: Statement<Row>;
  private readonly selectIncomplete: Statement<{ first: number }>;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.upsert = database.prepare('INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?)');
    this.selectCovering = database.prepare(
      'SELECT * FROM checkpoints WHERE first <= ? ORDER BY first DESC LIMIT 1',
    );
    this.selectPage = database.prepare('SELECT * FROM checkpoints WHERE first >= ? ORDER BY first LIMIT ?');
    this.selectIncomplete = database.prepare(
      'SELECT first FROM checkpoints INDEXED BY incomplete_checkpoints WHERE complete = 0 AND first > ? ORDER BY first LIMIT 1',
    );
  }

  get prunedThrough(): number {
    return this.integrity.floor.position;
  }

  save({ first, count, root, signatures }: SignedCheckpoint, complete: boolean): void {
    const row = { first, count, root: fromHex(root), signatures: encode(signatures, writeSignatures) };
    this.upsert.run(first, count, row.root, complete ? 1 : 0, row.signatures);
    this.remember(row);
  }

  covering(position: number): SignedCheckpoint | undefined {
    const row = this.selectCovering.get(position);
    if (!row || row.first <= this.prunedThrough) return undefined;
    const checkpoint = this.integrity.checked(`the checkpoint of position ${row.first}`, () =>
      this.verified(row),
    );
    return position < row.first + row.count ? checkpoint : undefined;
  }

  /** For peers, which verify every signature themselves. */
  page(first: number, limit: number): SignedCheckpoint[] {
    if (Math.max(1, first) <= this.prunedThrough) return [];
    const nameOf = (): string => `a checkpoint from position ${first} on`;
    return this.integrity.page(
      nameOf,
      () => this.selectPage.iterate(first, limit),
      parse,
      () => false,
    );
  }

  private verified(row: Row): SignedCheckpoint | undefined {
    const cluster = this.integrity.epochs?.at(row.first);
    const checkpoint = parse(row);
    if (!cluster || this.sound.has(fingerprint(row))) return checkpoint;
    const statement = checkpointStatement(cluster.id, checkpoint);
    for (const { replica, signature } of checkpoint.signatures) {
      const key = cluster.replicas[replica]?.key;
      if (key === undefined || !verifySignature(key, statement, signature)) return undefined;
    }
    this.remember(row);
    return checkpoint;
  }

  private remember(row: Row): void {
    if (!this.integrity.epochs) return;
    if (this.sound.size >= REMEMBERED_ROWS) this.sound.clear();
    this.sound.add(fingerprint(row));
  }

  firstIncomplete(): number | undefined {
    return this.selectIncomplete.get(this.prunedThrough)?.first;
  }
}
