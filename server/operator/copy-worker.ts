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

export type CopyJob = { source: string; draft: string } & (
  | { kind: 'backup'; cluster: Cluster | undefined }
  | { kind: 'restore'; cluster: Cluster; owner: Owner }
);

export type CopyOutcome =
  { position: number } | { code: string; message: string; remedy: string | undefined };

function copy(job: CopyJob): number {
  const { source, draft } = job;
  if (job.kind === 'backup') copyDatabase(source, draft);
  else {
    copyFileSync(source, draft);
    chmodSync(draft, PRIVATE_FILE);
  }
  const position = inspectCopy(draft, job.cluster);
  if (job.kind === 'restore') {
    const store = openStore(draft, { epochs: Epochs.parse(job.cluster, verifySignature), owner: job.owner });
    try {
      // The copy may be of a key that has been erased since.
      setOwner(store.meta, job.owner);
      beginRecovery(store);
    } finally {
      store.close();
    }
  }
  syncPath(draft);
  return position;
}

function outcomeOf(job: CopyJob): CopyOutcome {
  try {
    return { position: copy(job) };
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
