// What was read back from the disk is not what was written.
import { PhalanxError } from '../../sdk/protocol/errors.js';
import { DAMAGE_REMEDY } from './remedies.js';

export class DamageError extends PhalanxError {
  /** `what` names the record, as in "position 7". */
  constructor(readonly what: string) {
    super('damaged', `${what} is damaged in this replica's database`, { remedy: DAMAGE_REMEDY });
  }
}

/** For an answer that others can give too. The store has told the operator already. */
export function unlessDamaged<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof DamageError) return undefined;
    throw error;
  }
}
