import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { type FileLink, type Link, parseFileLink } from '../../sdk/protocol/epochs/link.js';
import { PhalanxError, VerificationError } from '../../sdk/protocol/errors.js';
import type { Database, Statement } from './database.js';
import type { Integrity } from './integrity.js';

export class LinkTable {
  private readonly insert: Statement;
  private readonly selectAll: Statement<{ epoch: number; link: string }>;

  constructor(
    database: Database,
    private readonly integrity: Integrity,
  ) {
    this.insert = database.prepare('INSERT OR IGNORE INTO links VALUES (?, ?)');
    this.selectAll = database.prepare('SELECT * FROM links ORDER BY epoch');
  }

  add(link: FileLink): void {
    this.insert.run(link.epoch, JSON.stringify(link));
  }

  /** Extends the epochs of a cluster file with the stored links that it lacks. */
  load(epochs: Epochs): void {
    for (const row of this.selectAll.all()) {
      const what = `the link to epoch ${row.epoch}`;
      const link = this.integrity.checked(what, () => parseFileLink(row.link, what));
      const known = epochs.get(row.epoch);
      if (known && known.epochId !== link.id) {
        const message = `epoch ${row.epoch} is ${link.id} in the database, and ${known.epochId} in the cluster file`;
        throw new PhalanxError('wrong-cluster', message, {
          remedy: 'Check which cluster file the settings name.',
        });
      }
      if (!known) this.integrity.checked(what, () => holds(() => epochs.extendFromFile(link)));
    }
  }
}

export const tryToExtend = (epochs: Epochs, link: Link): boolean => holds(() => epochs.extend(link));

function holds(check: () => void): boolean {
  try {
    check();
    return true;
  } catch (error) {
    if (error instanceof VerificationError) return false;
    throw error;
  }
}
