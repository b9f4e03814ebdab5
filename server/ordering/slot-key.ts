import type { Slot } from '../../sdk/protocol/command.js';

/** A slot as the key of a map. */
export const slotKey = ({ proposer, sequence }: Slot): string => `${sequence}/${proposer}`;
