// Copies a running replica's database, and puts a copy back.
import {
  chmodSync,
  closeSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
} from 'node:fs';
import { dirname, resolve } from 'node:path';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { explainFileError, PRIVATE_FILE, PRIVATE_FOLDER, syncPath } from '../node/files.js';
import { beginRecovery, type Membership, openStore } from '../node/identity.js';
import { copyDatabase, inspectCopy } from '../storage/copies.js';
import { lockDatabase } from '../storage/database.js';

/** SQLite keeps part of a database in files beside it, which must never meet another database. */
const SUFFIXES = ['-wal', '-shm', '-journal', ''];

function removeDraft(draft: string): void {
  for (const suffix of [...SUFFIXES, '.lock']) rmSync(draft + suffix, { force: true });
}

/** Returns the last position in the copy. The destination appears only once it is whole and on disk. */
export function backUp(database: string, destination: string): number {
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
    closeSync(openSync(draft, 'wx', PRIVATE_FILE));
  } catch (error) {
    throw explainFileError(error, destination);
  }
  try {
    copyDatabase(database, draft);
    const position = inspectCopy(draft);
    syncPath(draft);
    renameSync(draft, destination);
    syncPath(dirname(draft));
    return position;
  } finally {
    removeDraft(draft);
  }
}

export interface Restored {
  position: number;
  /** Where the database that was in place has gone. */
  replaced: string | undefined;
}

/** The copy is checked and marked for recovery before it takes the database's place. Nothing is deleted. */
export function restore(source: string, database: string, membership: Membership): Restored {
  if (existsSync(`${source}-wal`)) {
    throw new PhalanxError('not-a-backup', `${source} is not whole without ${source}-wal`, {
      remedy: 'Name a file that "phalanx backup" made.',
    });
  }
  mkdirSync(dirname(database), { recursive: true, mode: PRIVATE_FOLDER });
  const lock = lockDatabase(database);
  const draft = `${database}.partial`;
  try {
    removeDraft(draft);
    const position = prepare(source, draft, membership);
    const aside = `${database}.replaced-${new Date().toISOString().replaceAll(':', '')}`;
    const replaced = existsSync(database) ? aside : undefined;
    for (const suffix of SUFFIXES)
      if (existsSync(database + suffix)) renameSync(database + suffix, aside + suffix);
    renameSync(draft, database);
    syncPath(dirname(database));
    return { position, replaced };
  } finally {
    removeDraft(draft);
    lock.close();
  }
}

function prepare(source: string, draft: string, membership: Membership): number {
  try {
    copyFileSync(source, draft);
  } catch (error) {
    throw explainFileError(error, source);
  }
  chmodSync(draft, PRIVATE_FILE);
  try {
    const position = inspectCopy(draft);
    const store = openStore(draft, membership);
    try {
      beginRecovery(store);
    } finally {
      store.close();
    }
    syncPath(draft);
    return position;
  } catch (cause) {
    if (!(cause instanceof PhalanxError) || cause.code === 'disk-full') throw cause;
    throw new PhalanxError(cause.code, cause.message.replace(draft, source), {
      remedy: "Nothing was changed. Use another of this replica's backups.",
      cause,
    });
  }
}
