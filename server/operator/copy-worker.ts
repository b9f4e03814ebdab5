// The slow half of a backup or a restore. It has a thread of its own, so that the main one can answer signals.

import { chmodSync, copyFileSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { verifySignature } from '../crypto/ed25519.js';
import { explainFileError, PRIVATE_FILE, syncPath } from '../node/files.js';
import { beginRecovery, openStore } from '../node/identity.js';
import { copyDatabase, inspectCopy } from '../storage/copies.js';
import { type Owner, setOwner } from '../storage/owner.js';
import { backUpCode, type CopiedCode, restoreCode } from './backup-code.js';
import { checkSnapshots } from './check-snapshots.js';

export type CopyJob = { source: string; draft: string } & (
  | { kind: 'backup'; cluster: Cluster | undefined }
  | { kind: 'restore'; cluster: Cluster; owner: Owner; database: string }
);

export interface Copied extends CopiedCode {
  /** The first and the last position of the copy's history. */
  oldest: number;
  position: number;
}

export type CopyOutcome = Copied | { code: string; message: string; remedy: string | undefined };

function inspect({ draft, cluster }: CopyJob): Pick<Copied, 'oldest' | 'position'> {
  let oldest = 1;
  const position = inspectCopy(draft, cluster, (database, integrity) => {
    oldest = integrity.floor.position + 1;
    checkSnapshots(database, integrity);
  });
  return { oldest, position };
}

function backUp(job: CopyJob): Copied {
  copyDatabase(job.source, job.draft);
  return { ...inspect(job), ...backUpCode(job.source, job.draft) };
}

function restore(job: Extract<CopyJob, { kind: 'restore' }>): Copied {
  const { source, draft, owner } = job;
  copyFileSync(source, draft);
  chmodSync(draft, PRIVATE_FILE);
  const history = inspect(job);
  const store = openStore(draft, { epochs: Epochs.parse(job.cluster, verifySignature), owner });
  try {
    // The copy may be of a key that has been erased since.
    setOwner(store.meta, owner);
    beginRecovery(store);
    return { ...history, ...restoreCode(store.database, job.database) };
  } finally {
    store.close();
  }
}

function outcomeOf(job: CopyJob): CopyOutcome {
  try {
    const copied = job.kind === 'backup' ? backUp(job) : restore(job);
    syncPath(job.draft);
    return copied;
  } catch (thrown) {
    const error = explainFileError(thrown);
    if (!(error instanceof PhalanxError)) throw error;
    const { code, message, remedy } = error;
    if (code === 'disk-full' || code === 'file-error') return { code, message, remedy };
    return {
      code,
      message: message.replace(job.draft, job.source),
      remedy: job.kind === 'restore' ? "Nothing was changed. Use another of this replica's backups." : remedy,
    };
  }
}

parentPort?.postMessage(outcomeOf(workerData));
