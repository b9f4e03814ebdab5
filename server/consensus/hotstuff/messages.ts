import type { Hex } from '../../../sdk/protocol/bytes.js';
import { decode, type Reader, Writer } from '../../../sdk/protocol/codec.js';
import { SIGNATURE_BYTES } from '../../../sdk/protocol/command.js';
import {
  type Ballot,
  type Block,
  type Qc,
  readBallot,
  readBlock,
  readQc,
  writeBallot,
  writeBlock,
  writeQc,
} from './block.js';
import { readTc, type Tc, writeTc } from './timeout.js';

export const MAX_PAGE_BLOCKS = 256;

/** The certificates that bring a replica to the sender's round and to its committed head. */
export interface Progress {
  qc: Qc;
  /** Present if the round began with a timeout. */
  tc: Tc | undefined;
  /** The highest QC that commits a block, if that is not `qc`. */
  commit: Qc | undefined;
}

export interface BlockProposal {
  block: Block;
  /** The author's own vote, which is also its signature of the proposal. */
  share: Uint8Array;
  tc: Tc | undefined;
}

export interface BlockPage {
  /** Consecutive blocks, the last of which `anchor` names as its block or its parent. */
  blocks: Block[];
  anchor: Qc;
  /** The block that was asked for by id. */
  wanted: Block | undefined;
}

export type HotStuffMessage =
  | { kind: 'proposal'; proposal: BlockProposal }
  | { kind: 'vote'; ballot: Ballot; share: Uint8Array }
  | { kind: 'timeout'; round: number; signature: Uint8Array; progress: Progress }
  | { kind: 'progress'; progress: Progress }
  | { kind: 'fetch-blocks'; fromHeight: number; wanted: Hex | undefined }
  | { kind: 'blocks'; page: BlockPage; progress: Progress };

const KINDS = ['proposal', 'vote', 'timeout', 'progress', 'fetch-blocks', 'blocks'] as const;

export const writeProgress = (writer: Writer, { qc, tc, commit }: Progress): Writer =>
  writeQc(writer, qc).optional(tc, writeTc).optional(commit, writeQc);

export const readProgress = (reader: Reader, replicas: number): Progress => ({
  qc: readQc(reader),
  tc: reader.optional(() => readTc(reader, replicas)),
  commit: reader.optional(readQc),
});

export function encodeHotStuffMessage(message: HotStuffMessage): Uint8Array {
  const writer = new Writer(message.kind === 'proposal' ? 1536 : 320).u8(KINDS.indexOf(message.kind));
  switch (message.kind) {
    case 'proposal':
      writeBlock(writer, message.proposal.block)
        .bytes(message.proposal.share)
        .optional(message.proposal.tc, writeTc);
      break;
    case 'vote':
      writeBallot(writer, message.ballot).bytes(message.share);
      break;
    case 'timeout':
      writeProgress(writer.u64(message.round).raw(message.signature), message.progress);
      break;
    case 'progress':
      writeProgress(writer, message.progress);
      break;
    case 'fetch-blocks':
      writer.u64(message.fromHeight).optional(message.wanted, (out, id) => out.hex(id));
      break;
    case 'blocks':
      writeQc(writer.list(message.page.blocks, writeBlock), message.page.anchor);
      writeProgress(writer.optional(message.page.wanted, writeBlock), message.progress);
  }
  return writer.finish();
}

export function decodeHotStuffMessage(bytes: Uint8Array, replicas: number): HotStuffMessage {
  return decode(bytes, (reader): HotStuffMessage => {
    const kind = reader.choice(KINDS);
    const block = (): Block => readBlock(reader, replicas);
    const progress = (): Progress => readProgress(reader, replicas);
    switch (kind) {
      case 'proposal': {
        const tc = (): Tc => readTc(reader, replicas);
        return { kind, proposal: { block: block(), share: reader.bytes(), tc: reader.optional(tc) } };
      }
      case 'vote':
        return { kind, ballot: readBallot(reader), share: reader.bytes() };
      case 'timeout':
        return { kind, round: reader.u64(), signature: reader.raw(SIGNATURE_BYTES), progress: progress() };
      case 'progress':
        return { kind, progress: progress() };
      case 'fetch-blocks':
        return { kind, fromHeight: reader.u64(), wanted: reader.optional(() => reader.hex()) };
      case 'blocks': {
        const blocks = reader.list(MAX_PAGE_BLOCKS, block);
        return {
          kind,
          page: { blocks, anchor: readQc(reader), wanted: reader.optional(block) },
          progress: progress(),
        };
      }
    }
  });
}
