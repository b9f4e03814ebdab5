// Which replica of which cluster a folder is, and its database.

import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, mkdirSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { type Cluster, type Member, parseCluster } from '../../sdk/protocol/cluster.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { GATEWAY_KEY } from '../api/write/gateway.js';
import { markForRecovery } from '../replica/recovery.js';
import { refuseHalfRestored, removeDraft, restoreDraftOf } from '../storage/drafts.js';
import { realPathOf } from '../storage/lock.js';
import { Store } from '../storage/store.js';
import { explainFileError, PRIVATE_FILE, PRIVATE_FOLDER, readWholeFile } from './files.js';
import { readKeyFile, type SecretKey } from './keys.js';
import type { Settings } from './settings.js';

export interface Membership {
  cluster: Cluster;
  self: number;
  member: Member;
  secret: SecretKey;
}

export function readMembership(settings: Settings): Membership {
  if (!existsSync(settings.key)) {
    throw new PhalanxError('not-a-replica', `${settings.key}: no such file`, {
      remedy: "Name the folder of one replica, such as .phalanx/replica-0. It holds that replica's key.",
    });
  }
  const secret = readKeyFile(settings.key);
  const remedy = 'Copy the cluster file there, or name it with --cluster.';
  const cluster = parseCluster(readWholeFile(settings.cluster, remedy), settings.cluster);
  const self = cluster.replicas.findIndex(({ key }) => key === secret.publicKey);
  const member = cluster.replicas[self];
  if (member) return { cluster, self, member, secret };
  throw new PhalanxError(
    'not-a-member',
    `the key in ${settings.key} (public key ${secret.publicKey}) is not that of any replica in ${settings.cluster}`,
    {
      remedy:
        'Use the key whose member file went into this cluster, or the cluster file that lists this key.',
    },
  );
}

export function openStore(path: string, { cluster, self }: Pick<Membership, 'cluster' | 'self'>): Store {
  refuseHalfRestored(path);
  try {
    mkdirSync(dirname(path), { recursive: true, mode: PRIVATE_FOLDER });
    // It holds the gateway's key. SQLite gives the WAL the mode of this file.
    if (!existsSync(path)) closeSync(openSync(path, 'a', PRIVATE_FILE));
  } catch (error) {
    throw explainFileError(error, path);
  }
  const store = Store.open(path, { clusterId: cluster.id, replica: self, cluster });
  // With the lock held, no restore is under way.
  removeDraft(restoreDraftOf(realPathOf(path)));
  return store;
}

/** From now until it has caught up, across restarts, the replica trusts its peers' proofs over its disk. */
export function beginRecovery(store: Store): void {
  store.begin();
  markForRecovery(store.meta, randomBytes(32).toString('hex'));
  // The old key may have numbered commands that this disk has not seen.
  store.meta.delete(GATEWAY_KEY);
  store.sync();
}
