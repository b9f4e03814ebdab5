// What the tables check their rows with, and the damage that they have found.

import Sqlite from 'better-sqlite3';
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { DamageError } from '../context/damage.js';
import { type Floor, NO_FLOOR } from './floor.js';

export const MAX_DAMAGE_NOTED = 16;

const isUnreadable = (error: unknown): boolean =>
  error instanceof FormatError ||
  (error instanceof Sqlite.SqliteError && error.code.startsWith('SQLITE_CORRUPT'));

/** Undefined if the bytes cannot be decoded. */
export function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (isUnreadable(error)) return undefined;
    throw error;
  }
}

export class Integrity {
  /** The first records that were found damaged since the database was opened. */
  readonly damaged = new Set<string>();
  /** Records below it are gone, which is no damage. Whoever opens the database sets it. */
  floor: Floor = NO_FLOOR;
  onDamage: (error: DamageError) => void = () => {};

  /** Without the cluster file, commitments and bodies are checked, and nothing that needs the members. */
  constructor(
    readonly clusterId: Hex,
    readonly epochs?: Epochs,
  ) {}

  /** `read` returns a falsy value for a record that fails its check. */
  checked<T>(what: string, read: () => T | false | undefined): T {
    const value = ifReadable(read);
    if (value) return value;
    throw this.note(what);
  }

  /** The records before the first damaged one. Only a page that starts with damage throws. */
  page<Row, T>(
    nameOf: (index: number) => string,
    rows: () => Iterable<Row>,
    read: (row: Row, index: number) => T | false | undefined,
    isFull: (value: T) => boolean,
  ): T[] {
    const page: T[] = [];
    const isSound = ifReadable(() => {
      for (const row of rows()) {
        const value = read(row, page.length);
        if (!value) return false;
        page.push(value);
        if (isFull(value)) break;
      }
      return true;
    });
    if (isSound) return page;
    const error = this.note(nameOf(page.length));
    if (page.length === 0) throw error;
    return page;
  }

  private note(what: string): DamageError {
    const error = new DamageError(what);
    if (this.damaged.size < MAX_DAMAGE_NOTED && !this.damaged.has(what)) {
      this.damaged.add(what);
      this.onDamage(error);
    }
    return error;
  }
}

/** Says when a page is full. The record that reaches `maxBytes` is its last. */
export function untilBytes<T>(maxBytes: number, sizeOf: (value: T) => number): (value: T) => boolean {
  let bytes = 0;
  return (value) => {
    bytes += sizeOf(value);
    return bytes >= maxBytes;
  };
}
