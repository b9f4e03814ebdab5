// Copies a running replica's database, and puts a copy back.
import { once } from 'node:events';
import { closeSync, existsSync, mkdirSync, openSync, renameSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { Worker } from 'node:worker_threads';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { placeOf } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { explainFileError, PRIVATE_FILE, PRIVATE_FOLDER, syncPath } from '../node/files.js';
import type { Membership } from '../node/identity.js';
import {
  removeAbandonedBackups,
  removeDraft,
  restoreDraftOf,
  restoredCopyOf,
  SUFFIXES,
} from '../storage/drafts.js';
import { type Lock, lockDatabase, realPathOf, tryLock } from '../storage/lock.js';
import type { ReplicaName } from '../storage/owner.js';
import type { Copied, CopyJob, CopyOutcome } from './copy-worker.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Runs `work`, and removes the draft however that ends. A signal still ends the process. */
async function withDraft<T>(draft: string, work: () => Promise<T>): Promise<T> {
  const finish = (signal?: NodeJS.Signals): void => {
    removeDraft(draft);
    for (const name of SIGNALS) process.off(name, finish);
    if (signal) process.kill(process.pid, signal);
  };
  for (const name of SIGNALS) process.on(name, finish);
  try {
    return await work();
  } finally {
    finish();
  }
}

async function runJob(job: CopyJob): Promise<Copied> {
  const worker = new Worker(new URL('./copy-worker.js', import.meta.url), { workerData: job });
  const [outcome] = (await once(worker, 'message')) as [CopyOutcome];
  if ('position' in outcome) return outcome;
  throw new PhalanxError(outcome.code, outcome.message, { remedy: outcome.remedy });
}

/** The destination appears only once it is whole, checked and on disk. */
export async function backUp(
  database: string,
  destination: string,
  cluster: Cluster | undefined,
): Promise<Copied> {
  if (!existsSync(database)) {
    throw new PhalanxError('no-database', `${database} does not exist, so there is nothing to copy`, {
      remedy: "Name a replica's folder. Its database is made when it first starts.",
    });
  }
  if (existsSync(destination)) {
    throw new PhalanxError('file-error', `${destination} exists already, and is left as it is`, {
      remedy: 'Name a new file.',
    });
  }
  const draft = resolve(`${destination}.${process.pid}.partial`);
  try {
    mkdirSync(dirname(draft), { recursive: true, mode: PRIVATE_FOLDER });
    removeAbandonedBackups(dirname(draft));
    closeSync(openSync(draft, 'wx', PRIVATE_FILE));
  } catch (error) {
    throw explainFileError(error, destination);
  }
  let lock: Lock | undefined;
  return withDraft(draft, async () => {
    try {
      lock = tryLock(`${draft}.lock`);
      const copied = await runJob({ kind: 'backup', source: database, draft, cluster });
      renameSync(draft, destination);
      syncPath(dirname(draft));
      return copied;
    } finally {
      lock?.close();
    }
  });
}

/**
 * The keys that were retired when this replica's key got its seat. One of them was its own, if it changed its key.
 * The replica had no other seat while they were members, so it can never take their votes for its own.
 */
function formerNames({ epochs, keyring }: Membership): ReplicaName[] {
  const entered = epochs.all.find(({ replicas }) => replicas.some(({ key }) => keyring.holds(key)));
  if (!entered?.previous || entered.restart) return [];
  return entered.previous.replicas
    .filter(({ key }) => placeOf(entered, key) < 0)
    .map(({ key }) => (placeOf(epochs.first, key) < 0 ? key : placeOf(epochs.first, key)));
}

export interface Restored extends Copied {
  /** Where the database that was in place has gone. */
  replaced: string | undefined;
}

/** The copy is checked and marked for recovery before it takes the database's place. Nothing is deleted. */
export async function restore(source: string, path: string, membership: Membership): Promise<Restored> {
  const { epochs } = membership;
  const owner = {
    ...membership.owner,
    aliases: [...(membership.owner.aliases ?? []), ...formerNames(membership)],
  };
  if (existsSync(`${source}-wal`)) {
    throw new PhalanxError('not-a-backup', `${source} is not whole without ${source}-wal`, {
      remedy: 'Name a file that "phalanx backup" made.',
    });
  }
  mkdirSync(dirname(path), { recursive: true, mode: PRIVATE_FOLDER });
  const lock = lockDatabase(path);
  const database = realPathOf(path);
  const draft = restoreDraftOf(database);
  try {
    removeDraft(draft);
    return await withDraft(draft, async () => {
      const copied = await runJob({
        kind: 'restore',
        source,
        draft,
        cluster: epochs.toFile(),
        owner,
        database: path,
      });
      return { ...copied, replaced: swapIn(draft, database) };
    });
  } finally {
    lock.close();
  }
}

function swapIn(draft: string, database: string): string | undefined {
  const copy = restoredCopyOf(database);
  renameSync(draft, copy);
  syncPath(dirname(database));
  const aside = `${database}.replaced-${new Date().toISOString().replaceAll(':', '')}`;
  const replaced = existsSync(database) ? aside : undefined;
  for (const suffix of SUFFIXES)
    if (existsSync(database + suffix)) renameSync(database + suffix, aside + suffix);
  renameSync(copy, database);
  syncPath(dirname(database));
  return replaced;
}
