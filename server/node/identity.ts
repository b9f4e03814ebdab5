// Which replica of which cluster a folder is, and its database.

import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, mkdirSync, openSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Member } from '../../sdk/protocol/cluster.js';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { GATEWAY_KEY } from '../api/write/outbox.js';
import { markForRecovery } from '../replica/recovery.js';
import { refuseHalfRestored, removeDraft, restoreDraftOf } from '../storage/drafts.js';
import { realPathOf } from '../storage/lock.js';
import type { Owner, ReplicaName } from '../storage/owner.js';
import { Store } from '../storage/store.js';
import { explainFileError, PRIVATE_FILE, PRIVATE_FOLDER, readEpochs } from './files.js';
import { PLAN_FILE } from './folder.js';
import { Keyring } from './keyring.js';
import { PlanFile } from './plan-file.js';
import type { Settings } from './settings.js';

export interface Membership {
  /** Those of the cluster file. Opening the store adds the later ones that it has. */
  epochs: Epochs;
  keyring: Keyring;
  /** The plan by which a newcomer joins. */
  joining: PlanFile | undefined;
  owner: Owner;
}

export function readMembership(settings: Settings): Membership {
  if (!existsSync(settings.key)) {
    throw new PhalanxError('not-a-replica', `${settings.key}: no such file`, {
      remedy: "Name the folder of one replica, such as .phalanx/replica-0. It holds that replica's key.",
    });
  }
  const keyring = new Keyring(settings.key);
  const planPath = join(dirname(settings.key), PLAN_FILE);
  const joining = existsSync(planPath) ? PlanFile.read(planPath) : undefined;
  const epochs = readEpochs(settings.cluster, 'Copy the cluster file there, or name it with --cluster.');
  const names = keyring.keys.map(({ publicKey }): ReplicaName => {
    const place = placeOf(epochs.first, publicKey);
    return place < 0 ? publicKey : place;
  });
  const owner = { clusterId: epochs.first.id, replica: names[0] as ReplicaName, aliases: names };
  const membership = { epochs, keyring, joining, owner };
  // A member that has changed its key may know of the change from its database alone.
  if (!existsSync(settings.database)) memberIn(membership, settings);
  return membership;
}

/** This replica's newest entry, which has its addresses. */
export function memberIn({ epochs, keyring, joining }: Membership, settings: Settings): Member {
  const lists = [...(joining ? [joining.plan.terms] : []), ...epochs.all];
  const member = lists.flatMap(({ replicas }) => replicas).findLast(({ key }) => keyring.holds(key));
  if (member) return member;
  throw new PhalanxError(
    'not-a-member',
    `the key in ${settings.key} (public key ${keyring.keys[0]?.publicKey}) is not that of any replica in ${settings.cluster}`,
    {
      remedy:
        'Use the key whose member file went into this cluster, or the cluster file that lists this key. A newcomer needs --join.',
    },
  );
}

export function openStore(path: string, { epochs, owner }: Pick<Membership, 'epochs' | 'owner'>): Store {
  refuseHalfRestored(path);
  try {
    mkdirSync(dirname(path), { recursive: true, mode: PRIVATE_FOLDER });
    // It holds the gateway's key. SQLite gives the WAL the mode of this file.
    if (!existsSync(path)) closeSync(openSync(path, 'a', PRIVATE_FILE));
  } catch (error) {
    throw explainFileError(error, path);
  }
  const store = Store.open(path, { ...owner, epochs });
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
