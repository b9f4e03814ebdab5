// An order-batch names the highest certified log of each author. It is the payload that is agreed on.
import { decode, Writer } from '../../sdk/protocol/codec.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { type LogCertificate, readLogCertificate, writeLogCertificate } from '../mempool/log.js';

/** By rising author. An author that has no certified log is left out. */
export type OrderBatch = readonly LogCertificate[];

export const encodeOrderBatch = (batch: OrderBatch): Uint8Array =>
  new Writer(1024).list(batch, writeLogCertificate).finish();

export function decodeOrderBatch(payload: Uint8Array, replicas: number): OrderBatch {
  if (payload.length === 0) return [];
  const batch = decode(payload, (reader) =>
    reader.list(replicas, () => readLogCertificate(reader, replicas)),
  );
  if (batch.some(({ author }, i) => author <= (batch[i - 1]?.author ?? -1))) {
    throw new FormatError('an order-batch must name each author once, in order');
  }
  return batch;
}

/** Each author's log number after a batch. A stale batch takes nothing back. */
export function raiseHeads(heads: readonly number[], batch: OrderBatch): number[] {
  const raised = [...heads];
  for (const { author, number } of batch) raised[author] = Math.max(raised[author] ?? 0, number);
  return raised;
}
