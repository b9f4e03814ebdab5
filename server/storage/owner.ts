// Whose a database is. Another replica's votes must never be taken for this one's.
import { fromHex, type Hex, toHex } from '../../sdk/protocol/bytes.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { MetaTable } from './meta.js';

const KEY = 'owner';

/** A member of the first file is known by its place there. A later one has no number yet, so it goes by its key. */
export type ReplicaName = number | Hex;

export interface Owner {
  clusterId: Hex;
  replica: ReplicaName;
  /** The replica's other keys, while it changes from one to the next. */
  aliases?: readonly ReplicaName[];
}

export function setOwner(meta: MetaTable, { clusterId, replica }: Owner): void {
  const name = typeof replica === 'number' ? Buffer.of(replica) : fromHex(replica);
  meta.set(KEY, Buffer.concat([fromHex(clusterId), name]));
}

export function ownerIn(meta: Pick<MetaTable, 'get'>): Owner | undefined {
  const stored = meta.get(KEY);
  const replica = stored?.length === 33 ? stored[32] : stored && toHex(stored, 32);
  return stored && { clusterId: toHex(stored, 0, 32), replica: replica as ReplicaName };
}

export function claim(meta: MetaTable, owner: Owner, path: string): void {
  const stored = ownerIn(meta);
  const remedy =
    'Check the database, key and cluster file that the settings name. Leave this database as it is: another replica may need it.';
  if (!stored) {
    setOwner(meta, owner);
  } else if (stored.clusterId !== owner.clusterId) {
    const message = `${path} belongs to cluster ${stored.clusterId}, and the cluster file is of ${owner.clusterId}`;
    throw new PhalanxError('wrong-cluster', message, { remedy });
  } else if (![owner.replica, ...(owner.aliases ?? [])].includes(stored.replica)) {
    const message = `${path} belongs to replica ${stored.replica}, and the key is that of replica ${owner.replica}`;
    throw new PhalanxError('wrong-replica', message, { remedy });
  }
}
