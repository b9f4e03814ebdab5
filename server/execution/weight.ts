// About how many bytes a stretch of history takes on disk. Every replica must get the same number, since it decides
// when a snapshot is due.

/** A command also has a commitment, and an entry in each member's log. */
export const weightOfCommands = (count: number, bodyAndResultBytes: number, replicas: number): number =>
  bodyAndResultBytes + count * (192 + 96 * replicas);

/** An order-batch also has its blocks and a checkpoint, and its certificates are stored with the logs too. */
export const weightOfBatches = (count: number, payloadBytes: number): number =>
  count * 2048 + 2 * payloadBytes;
