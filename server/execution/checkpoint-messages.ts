import { decode, type Reader, Writer } from '../../sdk/protocol/codec.js';
import { SIGNATURE_BYTES } from '../../sdk/protocol/command.js';
import type { CheckpointSignature, SignedCheckpoint } from './ports.js';

export const MAX_PAGE_CHECKPOINTS = 512;

export type CheckpointMessage =
  /** The sender's own signature, as it executes. */
  | { kind: 'signed'; checkpoint: SignedCheckpoint }
  | { kind: 'fetch-signatures'; first: number }
  | { kind: 'signatures'; checkpoints: SignedCheckpoint[] };

const KINDS = ['signed', 'fetch-signatures', 'signatures'] as const;

export const writeSignatures = (writer: Writer, signatures: readonly CheckpointSignature[]): Writer =>
  writer.list(signatures, (out, { replica, signature }) => out.u8(replica).raw(signature));

export const readSignatures = (reader: Reader, replicas: number): CheckpointSignature[] =>
  reader.list(replicas, () => ({ replica: reader.index(replicas), signature: reader.raw(SIGNATURE_BYTES) }));

const writeCheckpoint = (writer: Writer, { first, count, root, signatures }: SignedCheckpoint): Writer =>
  writeSignatures(writer.u64(first).u32(count).hex(root), signatures);

export function encodeCheckpointMessage(message: CheckpointMessage): Uint8Array {
  const writer = new Writer().u8(KINDS.indexOf(message.kind));
  if (message.kind === 'signed') writeCheckpoint(writer, message.checkpoint);
  else if (message.kind === 'signatures') writer.list(message.checkpoints, writeCheckpoint);
  else writer.u64(message.first);
  return writer.finish();
}

export function decodeCheckpointMessage(bytes: Uint8Array, replicas: number): CheckpointMessage {
  return decode(bytes, (reader): CheckpointMessage => {
    const kind = reader.choice(KINDS);
    const checkpoint = (): SignedCheckpoint => ({
      first: reader.u64(),
      count: reader.u32(),
      root: reader.hex(),
      signatures: readSignatures(reader, replicas),
    });
    if (kind === 'signed') return { kind, checkpoint: checkpoint() };
    if (kind === 'signatures') return { kind, checkpoints: reader.list(MAX_PAGE_CHECKPOINTS, checkpoint) };
    return { kind, first: reader.u64() };
  });
}
