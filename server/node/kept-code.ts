// The versions of its application that a replica keeps, each in one file beside its database.
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Hex } from '../../sdk/protocol/bytes.js';
import { type Pack, packToJson, parsePack } from '../execution/code/code.js';
import {
  createJsonFile,
  explainFileError,
  PRIVATE_FILE,
  PRIVATE_FOLDER,
  readWholeFile,
  syncPath,
} from './files.js';
import { APPLICATIONS_FOLDER, DATABASE_FILE } from './folder.js';

/** The code that last ran under terms which name no hash. */
export const UNHASHED = 'unhashed';
/** The code that ran in place of the terms' own, from this epoch until they named another. */
export const patchName = (epochId: Hex): string => `patch-${epochId}`;

export const isKeptName = (name: string): boolean => /^(unhashed|(patch-)?[0-9a-f]{64})$/.test(name);

/** A version's name is its hash, or one of the two above. */
export class KeptCode {
  readonly folder: string;
  /** For the copies that a running replica imports. */
  readonly workFolder: string;

  /** Beside the database, since the key may be where nothing can be written. */
  constructor(database: string) {
    const isUsual = basename(database) === DATABASE_FILE;
    this.folder = isUsual
      ? join(dirname(database), APPLICATIONS_FOLDER)
      : `${database}.${APPLICATIONS_FOLDER}`;
    this.workFolder = join(this.folder, '.running');
  }

  pathOf(name: string): string {
    return join(this.folder, `${name}.json`);
  }

  has(name: string): boolean {
    return existsSync(this.pathOf(name));
  }

  /** Differs once the file has been written again. Undefined if there is none. */
  stampOf(name: string): string | undefined {
    const stats = statSync(this.pathOf(name), { throwIfNoEntry: false });
    return stats && `${stats.ino} ${stats.mtimeMs}`;
  }

  names(): string[] {
    const files = existsSync(this.folder) ? readdirSync(this.folder) : [];
    return files.flatMap((file) => /^(.*)\.json$/.exec(file)?.[1] ?? []).filter(isKeptName);
  }

  hashes(): Hex[] {
    return this.names().filter((name) => /^[0-9a-f]{64}$/.test(name));
  }

  /** Throws if it is missing or damaged. */
  read(name: string): Pack {
    return parsePack(readWholeFile(this.pathOf(name)), this.pathOf(name));
  }

  /** Undefined if it is missing or damaged. */
  find(name: string): Pack | undefined {
    try {
      return this.read(name);
    } catch {
      return undefined;
    }
  }

  /** False if it was there already. A running replica sees the whole file, or none. */
  keep(pack: Pack, name = pack.hash): boolean {
    const old = this.find(name);
    if (old?.hash === pack.hash && old.modules[0]?.origin === pack.modules[0]?.origin) return false;
    const draft = join(this.folder, `.${name}.${process.pid}.partial`);
    try {
      if (mkdirSync(this.folder, { recursive: true, mode: PRIVATE_FOLDER })) syncPath(dirname(this.folder));
      rmSync(draft, { force: true });
      createJsonFile(draft, packToJson(pack), PRIVATE_FILE);
      renameSync(draft, this.pathOf(name));
      syncPath(this.folder);
    } catch (error) {
      throw explainFileError(error);
    }
    return old?.hash !== pack.hash;
  }
}
