// What is left of a cluster: private copies of its databases and backups, and how far their receipts reach.

import { closeSync, existsSync, openSync, statSync } from 'node:fs';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { faultsTolerated } from '../../../sdk/protocol/cluster.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { unlessDamaged } from '../../context/damage.js';
import { PRIVATE_FILE } from '../../node/files.js';
import { loadSettings } from '../../node/load-settings.js';
import { copyDatabase } from '../../storage/copies.js';
import { hasTable } from '../../storage/database.js';
import { MetaTable } from '../../storage/meta.js';
import { type Owner, ownerIn } from '../../storage/owner.js';
import { hasOwnSchema } from '../../storage/restart.js';
import { Store } from '../../storage/store.js';

export interface Remains {
  source: string;
  store: Store;
  /** Those of the cluster file, and the later ones that this database knows. */
  epochs: Epochs;
}

function ownerOf(path: string): Owner | undefined {
  const database = new Sqlite(path);
  try {
    return hasTable(database, 'meta') ? ownerIn(new MetaTable(database)) : undefined;
  } finally {
    database.close();
  }
}

let copies = 0;

/** `source` is a database, a backup or a replica's folder. It is only read. The copy goes into `workFolder`. */
export function openCopy(source: string, known: Epochs, workFolder: string): Remains {
  if (!existsSync(source)) throw new PhalanxError('file-error', `${source}: no such file or folder`);
  const path = statSync(source).isDirectory() ? loadSettings(source, [], {}).settings.database : source;
  if (!existsSync(path)) throw new PhalanxError('no-database', `${source} has no database`);
  const copy = join(workFolder, `${++copies}.db`);
  closeSync(openSync(copy, 'wx', PRIVATE_FILE));
  copyDatabase(path, copy);
  const owner = ownerOf(copy);
  if (owner?.clusterId !== known.first.id)
    throw new PhalanxError('wrong-cluster', `${source} is no database of cluster ${known.first.id}`);
  const epochs = known.copy();
  const store = Store.open(copy, { ...owner, epochs });
  if (hasOwnSchema(store.database)) return { source, store, epochs };
  store.close();
  throw new PhalanxError('foreign-database', `${source} has tables or triggers that are not Phalanx's`);
}

/** Completes this copy's receipts with the others' signatures. Returns the last position up to which all have one. */
export function gatherReceipts({ store, epochs }: Remains, all: readonly Remains[]): number {
  const { checkpoints } = store;
  for (
    let first = checkpoints.firstIncomplete();
    first !== undefined;
    first = checkpoints.firstIncomplete()
  ) {
    const at = first;
    const own = unlessDamaged(() => checkpoints.covering(at));
    const alike = all
      .flatMap((other) => unlessDamaged(() => other.store.checkpoints.covering(at)) ?? [])
      .filter(({ first, count, root }) => first === own?.first && count === own.count && root === own.root);
    const bySigner = new Map(
      alike.flatMap(({ signatures }) => signatures.map((one) => [one.replica, one] as const)),
    );
    const needed = faultsTolerated(epochs.at(at).replicas.length) + 1;
    if (!own || bySigner.size < needed) return at - 1;
    checkpoints.save(
      { ...own, signatures: [...bySigner.values()].slice(0, needed).sort((a, b) => a.replica - b.replica) },
      true,
    );
  }
  return store.commitments.tip().position;
}

/** Throws if two copies hold receipts for different histories. False if one of them has pruned the position. */
export function checkOneHistory(chosen: Remains, other: Remains, position: number): boolean {
  if ([chosen, other].some(({ store }) => position < store.floor.position)) return false;
  const [ours, theirs] = [chosen, other].map(({ store }) =>
    position === store.floor.position
      ? store.floor.chain
      : unlessDamaged(() => store.commitments.at(position))?.chain,
  );
  if (!ours || !theirs || ours === theirs) return true;
  throw new PhalanxError(
    'two-histories',
    `${chosen.source} and ${other.source} hold different histories by position ${position}, each with a receipt`,
    {
      remedy:
        'More than f keys have signed falsely. Find out which history is the true one, and leave the other out.',
    },
  );
}
