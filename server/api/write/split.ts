import type { Cluster } from '../../../sdk/protocol/cluster.js';
import { COMMAND_HEADER_BYTES } from '../../../sdk/protocol/command.js';
import { listBytes, sealedCommandBytes } from '../../../sdk/protocol/sealing/envelope.js';

/** Fills commands in order. The terms make sure that any one request fits, sealed or not. */
export function* splitIntoCommands<Item extends { request: Uint8Array }>(
  { limits, replicas }: Cluster,
  items: readonly Item[],
  sealed: boolean,
): Iterable<Item[]> {
  const sizeOf = (count: number, bytes: number): number =>
    sealed
      ? sealedCommandBytes(listBytes(count, bytes), replicas.length, limits)
      : COMMAND_HEADER_BYTES + 4 * count + bytes;
  let batch: Item[] = [];
  let bytes = 0;
  for (const item of items) {
    const { length } = item.request;
    if (
      batch.length === limits.requestsPerCommand ||
      sizeOf(batch.length + 1, bytes + length) > limits.commandBytes
    ) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(item);
    bytes += length;
  }
  if (batch.length > 0) yield batch;
}
