// The application's versions in a backup. Without them a restored replica could not run its history.
import { utf8 } from '../../sdk/protocol/bytes.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { packToJson, parsePack } from '../execution/code/code.js';
import { isKeptName, KeptCode } from '../node/kept-code.js';
import { packCode, unpackCode } from '../storage/copies.js';
import type { Database } from '../storage/database.js';

export interface CopiedCode {
  /** By their kept names. */
  versions: string[];
  warnings: string[];
}

/** Call once the database is copied, so that no version which its history needs is missed. */
export function backUpCode(database: string, copy: string): CopiedCode {
  const kept = new KeptCode(database);
  const copied: CopiedCode = { versions: [], warnings: [] };
  function* files(): Generator<[string, Uint8Array]> {
    for (const name of kept.names()) {
      const pack = kept.find(name);
      // Every other operator has it too, so it is no reason to go without a backup.
      if (!pack) {
        copied.warnings.push(`${kept.pathOf(name)} cannot be read, and is not in the backup`);
        continue;
      }
      copied.versions.push(name);
      yield [name, utf8(JSON.stringify(packToJson(pack)))];
    }
  }
  packCode(copy, files());
  return copied;
}

/** Adds the versions that the replica lacks. One that it has may be newer, and stays. */
export function restoreCode(copy: Database, database: string): CopiedCode {
  const kept = new KeptCode(database);
  const packs = unpackCode(copy).map(([name, bytes]) => {
    const source = `the application ${JSON.stringify(name)} in ${copy.name}`;
    if (!isKeptName(name)) throw new FormatError(`${source}: no version has such a name`);
    return { name, pack: parsePack(bytes, source) };
  });
  const missing = packs.filter(({ name }) => !kept.find(name));
  for (const { name, pack } of missing) kept.keep(pack, name);
  return { versions: missing.map(({ name }) => name), warnings: [] };
}
