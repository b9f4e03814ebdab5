import { fromHex, type Hex } from '../../sdk/protocol/bytes.js';
import { decodeCommand, signatureOf } from '../../sdk/protocol/command.js';
import { unlessDamaged } from '../context/damage.js';
import { verifySignature } from '../crypto/ed25519.js';
import type { BodyStore, PendingRow } from '../mempool/ports.js';
import type { Database, Statement } from './database.js';
import type { Integrity } from './integrity.js';

/** Matches the index on the digest's prefix. Takes the digest as `:digest`. */
export const HAS_DIGEST = 'substr(digest, 1, 6) = substr(:digest, 1, 6) AND digest = :digest';

export class BodyTable implements BodyStore {
  private readonly insert: Statement;
  private readonly upsertPending: Statement;
  private readonly deleteBody: Statement;
  private readonly deletePending: Statement;
  private readonly select: Statement<Uint8Array>;
  private readonly selectCommitted: Statement<{ position: number; body: Uint8Array }>;
  private readonly selectPending: Statement<{
    id: number;
    body: Uint8Array;
    held: number;
    entry: Uint8Array | null;
  }>;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.insert = database.prepare('INSERT INTO commands (body) VALUES (?)');
    this.upsertPending = database.prepare('INSERT OR REPLACE INTO pending VALUES (?, ?, ?)');
    this.deleteBody = database.prepare('DELETE FROM commands WHERE id = ?');
    this.deletePending = database.prepare('DELETE FROM pending WHERE command = ?');
    this.select = database.prepare<unknown[], Uint8Array>('SELECT body FROM commands WHERE id = ?').pluck();
    this.selectCommitted = database.prepare(
      `SELECT position, body FROM commitments JOIN commands ON id = command WHERE ${HAS_DIGEST}`,
    );
    this.selectPending = database.prepare(
      'SELECT id, body, held, entry FROM pending CROSS JOIN commands ON id = command ORDER BY command',
    );
  }

  /** The body alone, with no mark that it is pending. */
  write(body: Uint8Array): number {
    return Number(this.insert.run(body).lastInsertRowid);
  }

  add(body: Uint8Array, held: boolean, entry: Uint8Array | undefined): number {
    const id = this.write(body);
    this.mark(id, held, entry);
    return id;
  }

  mark(id: number, held: boolean, entry: Uint8Array | undefined): void {
    this.upsertPending.run(id, held ? 1 : 0, entry ?? null);
  }

  settle(id: number): void {
    this.deletePending.run(id);
  }

  discard(id: number): void {
    this.settle(id);
    this.deleteBody.run(id);
  }

  /** Unchecked, for a peer that checks it. */
  find(id: number): Uint8Array | undefined {
    return this.select.get(id);
  }

  /** With a digest, the body is checked against it. */
  read(id: number, digest?: Hex): Uint8Array {
    const body = this.select.get(id);
    if (!body) throw new Error(`command ${id} is missing from the database`);
    return digest === undefined ? body : this.checked(`pending command ${digest}`, body, digest);
  }

  readCommitted(digest: Hex): Uint8Array | undefined {
    const row = this.selectCommitted.get({ digest: fromHex(digest) });
    return row && unlessDamaged(() => this.checked(`position ${row.position}`, row.body, digest));
  }

  /** Nothing stored names a pending body's digest, so its signature is what covers it. */
  checkPending(): void {
    for (const { id, body } of this.pending()) {
      this.integrity.checked(`pending command number ${id}`, () => {
        const command = decodeCommand(this.integrity.clusterId, body);
        return verifySignature(command.proposer, fromHex(command.digest), signatureOf(command));
      });
    }
  }

  private checked(what: string, body: Uint8Array, digest: Hex): Uint8Array {
    return this.integrity.checked(
      what,
      () => decodeCommand(this.integrity.clusterId, body).digest === digest && body,
    );
  }

  *pending(): Iterable<PendingRow> {
    for (const { id, body, held, entry } of this.selectPending.iterate()) {
      yield { id, body, held: held === 1, entry: entry ?? undefined };
    }
  }
}
