import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { decode, encode } from '../../sdk/protocol/codec.js';
import { type Evidence, type PlacedEvidence, readEvidence, writeEvidence } from '../sealing/messages.js';
import type { EvidenceStore } from '../sealing/opener.js';
import type { Database, Statement } from './database.js';
import { ifReadable } from './integrity.js';

export class EvidenceTable implements EvidenceStore {
  private readonly insert: Statement;
  private readonly selectCount: Statement<number>;
  private readonly select: Statement<{ position: number; evidence: Uint8Array }>;

  constructor(database: Database) {
    // A damaged row may lie at a position that is still to come.
    this.insert = database.prepare('INSERT OR REPLACE INTO evidence VALUES (?, ?)');
    this.selectCount = database
      .prepare<unknown[], number>('SELECT count(*) FROM evidence WHERE position > ?')
      .pluck();
    this.select = database.prepare('SELECT * FROM evidence WHERE position >= ? ORDER BY position LIMIT ?');
  }

  add(position: number, evidence: Evidence): void {
    this.insert.run(position, encode(evidence, writeEvidence));
  }

  /** Of the rows after a position, damaged ones too. */
  count(after: number): number {
    return this.selectCount.get(after) ?? 0;
  }

  /** Peers check what they get from here. So a damaged row is left out, and another peer's serves. */
  page(first: number, limit: number): PlacedEvidence[] {
    return (ifReadable(() => this.select.all(first, limit)) ?? []).flatMap(
      ({ position, evidence: bytes }) => {
        const evidence = ifReadable(() => decode(bytes, (reader) => readEvidence(reader, MAX_REPLICAS)));
        return evidence ? [{ position, evidence }] : [];
      },
    );
  }
}
