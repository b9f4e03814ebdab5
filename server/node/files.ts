// Reading and writing an operator's files, with errors that name the file and the cause.
import {
  closeSync,
  fchmodSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import type { Cluster } from '../../sdk/protocol/cluster.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { verifyNow } from '../../sdk/signatures.js';

export const PRIVATE_FILE = 0o600;
export const PRIVATE_FOLDER = 0o700;
export const PUBLIC_FILE = 0o644;

const REASONS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  EEXIST: 'it exists already, and is left as it is',
  EISDIR: 'it is a folder, not a file',
  ENOTDIR: 'a part of the path is a file, not a folder',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EROFS: 'the file system is read-only',
  ENOSPC: 'the disk is full',
};

/** Says in plain words why a file operation failed. Other errors pass unchanged. */
export function explainFileError(error: unknown, path?: string, remedy?: string): unknown {
  const { code, syscall, path: failedPath, message } = (error ?? {}) as NodeJS.ErrnoException;
  const name = path ?? failedPath;
  if (code === undefined || syscall === undefined || name === undefined) return error;
  return new PhalanxError('file-error', `${name}: ${REASONS[code] ?? message}`, {
    remedy: code === 'ENOENT' ? remedy : undefined,
    cause: error,
  });
}

/** `remedy` is for when the file is missing. */
export function readWholeFile(path: string, remedy?: string): Uint8Array {
  try {
    return readFileSync(path);
  } catch (error) {
    throw explainFileError(error, path, remedy);
  }
}

/** A cluster file with its links, which are checked. */
export function readEpochs(
  path: string,
  remedy = 'Name the cluster file with --cluster, or make a local cluster with "phalanx dev".',
): Epochs {
  return Epochs.parse(readWholeFile(path, remedy), verifyNow, path);
}

/** The first members and terms of a cluster file. */
export const readClusterFile = (path: string): Cluster => readEpochs(path).first;

/** Makes a file's bytes, or a folder's list of names, durable. */
export function syncPath(path: string): void {
  // Windows cannot open a folder, and syncs only what is open for writing.
  const isWindows = process.platform === 'win32';
  if (isWindows && statSync(path).isDirectory()) return;
  const file = openSync(path, isWindows ? 'r+' : 'r');
  try {
    fsyncSync(file);
  } finally {
    closeSync(file);
  }
}

/** Never overwrites, since what is there may be the only copy of a key. */
export function createJsonFile(path: string, value: unknown, mode: number): void {
  try {
    mkdirSync(dirname(path), { recursive: true });
    const file = openSync(path, 'wx', mode);
    try {
      fchmodSync(file, mode);
      writeFileSync(file, `${JSON.stringify(value, null, 2)}\n`);
      fsyncSync(file);
    } catch (error) {
      rmSync(path);
      throw error;
    } finally {
      closeSync(file);
    }
    syncPath(dirname(path));
  } catch (error) {
    throw explainFileError(error, path);
  }
}

/** A reader sees the old file or the new one, never a part. */
export function replaceJsonFile(path: string, value: unknown): void {
  const target = realpathSync(path);
  const draft = `${target}.${process.pid}.partial`;
  createJsonFile(draft, value, statSync(target).mode & 0o777);
  renameSync(draft, target);
}

/** A warning, if others than its owner may use a file that holds a secret. */
export function exposure(path: string): string | undefined {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (process.platform === 'win32' || !stats?.isFile() || (stats.mode & 0o077) === 0) return undefined;
  return `${path} holds a secret and is open to other users; run: chmod 600 ${path}`;
}
