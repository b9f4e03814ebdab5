import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { type Command, decodeCommand, type Slot, signatureOf } from '../../sdk/protocol/command.js';
import type { Database, Statement } from './database.js';
import type { Integrity } from './integrity.js';

/** A command of the gateway that may not have run yet. */
export interface OutboxRow extends Slot {
  digest: Hex;
  /** The epoch that it was made for. */
  epoch: number;
  seed: Uint8Array | undefined;
  /** The table of commands has lacked its body, so this table has a copy. */
  hasBody: boolean;
}

interface Row {
  sequence: number;
  proposer: Uint8Array;
  digest: Uint8Array;
  epoch: number;
  seed: Uint8Array | null;
  has_body: number;
}

export class OutboxTable {
  private readonly insert: Statement;
  private readonly selectAll: Statement<Row>;
  private readonly selectBody: Statement<{ digest: Uint8Array; body: Uint8Array }>;
  private readonly selectByDigest: Statement<Pick<Row, 'epoch' | 'proposer' | 'sequence'>>;
  private readonly selectLast: Statement<{ sequence: number | null }>;
  private readonly deleteThrough: Statement;
  private readonly deleteOthers: Statement;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.insert = database.prepare('INSERT INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?)');
    this.selectAll = database.prepare(
      'SELECT sequence, proposer, digest, epoch, seed, body IS NOT NULL AS has_body FROM outbox ORDER BY sequence',
    );
    this.selectBody = database.prepare(
      'SELECT digest, body FROM outbox WHERE sequence = ? AND body IS NOT NULL',
    );
    this.selectByDigest = database.prepare('SELECT epoch, proposer, sequence FROM outbox WHERE digest = ?');
    this.selectLast = database.prepare('SELECT max(sequence) AS sequence FROM outbox');
    this.deleteThrough = database.prepare('DELETE FROM outbox WHERE sequence <= ?');
    this.deleteOthers = database.prepare('DELETE FROM outbox WHERE proposer IS NOT ?');
  }

  add(command: Command, { epoch, seed, hasBody }: Pick<OutboxRow, 'epoch' | 'seed' | 'hasBody'>): void {
    const { sequence, proposer, digest, body } = command;
    const names = [sequence, fromHex(proposer), fromHex(digest), signatureOf(command)];
    this.insert.run(...names, epoch, seed ?? null, hasBody ? body : null);
  }

  /** By sequence. */
  all(): OutboxRow[] {
    return this.selectAll.all().map(({ sequence, proposer, digest, epoch, seed, has_body }) => ({
      sequence,
      proposer: toHex(proposer),
      digest: toHex(digest),
      epoch,
      seed: seed ?? undefined,
      hasBody: has_body === 1,
    }));
  }

  bodyAt(sequence: number): Uint8Array | undefined {
    const { integrity } = this;
    const row = this.selectBody.get(sequence);
    return (
      row &&
      integrity.checked(
        `command ${sequence} of the gateway`,
        () => decodeCommand(integrity.clusterId, row.body).digest === toHex(row.digest) && row.body,
      )
    );
  }

  /** Throws a DamageError for the first body that does not fit its digest. */
  check(): void {
    for (const { sequence } of this.all()) this.bodyAt(sequence);
  }

  find(digest: Hex): (Slot & { epoch: number }) | undefined {
    const row = this.selectByDigest.get(fromHex(digest));
    return row && { ...row, proposer: toHex(row.proposer) };
  }

  lastSequence(): number {
    return this.selectLast.get()?.sequence ?? 0;
  }

  forgetThrough(sequence: number): void {
    this.deleteThrough.run(sequence);
  }

  /** Without a key, it forgets all. */
  keepOnly(proposer: Hex | undefined): void {
    this.deleteOthers.run(proposer === undefined ? null : fromHex(proposer));
  }
}
