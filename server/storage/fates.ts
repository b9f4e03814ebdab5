import * as z from 'zod/mini';
import { fromHex, type Hex } from '../../sdk/protocol/bytes.js';
import { hexField, integerField, parseDocument } from '../../sdk/protocol/documents.js';
import type { Database, Statement } from './database.js';
import type { Integrity } from './integrity.js';

/** Only a cut adds any, and about one for each command that the gateway had pending. */
export const KEPT_FATES = 100_000;

const count = integerField(1);
const runsSchema = z.array(
  z.union([
    z.strictObject({
      count,
      to: z.strictObject({ proposer: hexField(32), sequence: integerField(1), digest: hexField(32) }),
      index: integerField(0),
    }),
    z.strictObject({ count, code: z.enum(['too-large', 'proposer-not-allowed']), detail: z.string() }),
  ]),
);

/** So many requests in a row went to another command, from that index on, or cannot be ordered. */
export type Run = z.output<typeof runsSchema>[number];

/** What became of the requests of the gateway's commands that a cut made useless. */
export class FateTable {
  private readonly select: Statement<{ runs: string }>;
  private readonly selectDigests: Statement<{ digest: string }>;
  private readonly insert: Statement;
  private readonly deleteOld: Statement;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.select = database.prepare('SELECT runs FROM fates WHERE digest = ?');
    this.selectDigests = database.prepare('SELECT lower(hex(digest)) AS digest FROM fates');
    this.insert = database.prepare('INSERT OR REPLACE INTO fates VALUES (NULL, ?, ?)');
    this.deleteOld = database.prepare('DELETE FROM fates WHERE id <= (SELECT max(id) FROM fates) - ?');
  }

  has(digest: Hex): boolean {
    return this.select.get(fromHex(digest)) !== undefined;
  }

  get(digest: Hex): Run[] | undefined {
    const row = this.select.get(fromHex(digest));
    const what = `the fate of command ${digest}`;
    return row && this.integrity.checked(what, () => parseDocument(runsSchema, row.runs, what));
  }

  set(digest: Hex, runs: readonly Run[]): void {
    this.insert.run(fromHex(digest), JSON.stringify(runs));
    this.deleteOld.run(KEPT_FATES);
  }

  /** Throws a DamageError for the first that cannot be read. */
  check(): void {
    for (const { digest } of this.selectDigests.all()) this.get(digest);
  }
}
