// One table holds every epoch's rows, in ranges of its key. SQL does the sums, since they pass 2^53.

const HEIGHT_BITS = 44;

/** SQL for the stored height that stands for 0 in an epoch. */
export const heightBase = (epoch: number): string => `(${Math.trunc(epoch)} << ${HEIGHT_BITS})`;

/** SQL for a row's height within its epoch. */
export const OWN_HEIGHT = `(height & ${2 ** HEIGHT_BITS - 1})`;

/** What is added to a place in the member list. */
export const placeBase = (epoch: number): number => epoch * 256;

/** Ends the name of a record that each epoch numbers anew. */
export const inEpoch = (epoch: number): string => (epoch > 0 ? ` in epoch ${epoch}` : '');
