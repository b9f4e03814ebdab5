// Removes a cluster that `dev` made, and nothing else.
import { existsSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { createJsonFile, PRIVATE_FILE } from '../node/files.js';
import {
  APPLICATIONS_FOLDER,
  clusterFileIn,
  DATABASE_FILE,
  KEY_FILE,
  SETTINGS_FILE,
} from '../node/folder.js';
import { lockDatabase } from '../storage/lock.js';

/** Tells a replica that `dev` made from one of `init`, whose key and history may matter. */
const MARK_FILE = 'dev.json';
const OWN_FILES = [
  KEY_FILE,
  SETTINGS_FILE,
  ...['', '-wal', '-shm', '.lock'].map((end) => DATABASE_FILE + end),
];
const KEPT_VERSION = /^\.running$|^\.?(unhashed|(patch-)?[0-9a-f]{64})\.(json|\d+\.partial)$/;

export const markAsDisposable = (folder: string): void =>
  createJsonFile(
    join(folder, MARK_FILE),
    { note: '"phalanx dev --reset" may remove this replica' },
    PRIVATE_FILE,
  );

/** False for a folder in which a reset has left only the user's own files. */
export const holdsReplica = (folder: string): boolean =>
  [MARK_FILE, ...OWN_FILES].some((name) => existsSync(join(folder, name)));

function removeIfEmpty(folder: string): void {
  if (existsSync(folder) && readdirSync(folder).length === 0) rmdirSync(folder);
}

/** Throws unless there is nothing to remove, or a stopped cluster that `dev` made. Returns what removes it. */
export function prepareReset(directory: string): () => void {
  const folders = (existsSync(directory) ? readdirSync(directory) : [])
    .filter((name) => /^replica-\d+$/.test(name))
    .map((name) => join(directory, name))
    .filter(holdsReplica);
  const clusterFile = clusterFileIn(directory);
  const isOrphan = folders.length === 0 && existsSync(clusterFile);
  const foreign = isOrphan ? clusterFile : folders.find((folder) => !existsSync(join(folder, MARK_FILE)));
  if (foreign) {
    throw new PhalanxError(
      'cluster-exists',
      `${foreign} has no mark of "phalanx dev", so --reset leaves it alone`,
      {
        remedy: `Name another folder with --dir, or delete the cluster in ${directory} yourself. That loses its keys and its history.`,
      },
    );
  }
  for (const database of folders.map((folder) => join(folder, DATABASE_FILE)))
    if (existsSync(database)) lockDatabase(database).close();
  // The cluster file goes first and each mark last, so that a reset that is cut short can be run again.
  return () => {
    rmSync(clusterFile, { force: true });
    for (const folder of folders) {
      const versions = join(folder, APPLICATIONS_FOLDER);
      for (const name of existsSync(versions) ? readdirSync(versions) : [])
        if (KEPT_VERSION.test(name)) rmSync(join(versions, name), { recursive: true });
      removeIfEmpty(versions);
      for (const name of [...OWN_FILES, MARK_FILE]) rmSync(join(folder, name), { force: true });
      removeIfEmpty(folder);
    }
  };
}
