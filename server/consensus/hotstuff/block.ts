// Blocks, and the votes and certificates for them.
import { type Hex, NO_BYTES, sha256, utf8, ZERO_HASH } from '../../../sdk/protocol/bytes.js';
import { decode, type Reader, Writer } from '../../../sdk/protocol/codec.js';
import type { CertificateVerifier } from '../../crypto/certificates.js';
import type { Decision } from '../engine.js';

/** What a vote says. It names the parent too, so that one QC can prove a commit. */
export interface Ballot {
  round: number;
  height: number;
  block: Hex;
  parentRound: number;
  parent: Hex;
}

/** A quorum certificate. */
export interface Qc extends Ballot {
  certificate: Uint8Array;
}

export interface BlockHeader {
  round: number;
  author: number;
  /** For the parent. */
  qc: Qc;
  /** Who was heard from in the round before, by the author's word. Only for certificates that name nobody. */
  heard: number[];
}

export interface Block extends BlockHeader {
  payload: Uint8Array;
  id: Hex;
  height: number;
}

export const GENESIS_QC: Qc = {
  round: 0,
  height: 0,
  block: ZERO_HASH,
  parentRound: 0,
  parent: ZERO_HASH,
  certificate: NO_BYTES,
};

const BLOCK_TAG = utf8('phalanx/block/v1');
const VOTE_TAG = utf8('phalanx/vote/v1');

export const writeBallot = (writer: Writer, ballot: Ballot): Writer =>
  writer.u64(ballot.round).u64(ballot.height).hex(ballot.block).u64(ballot.parentRound).hex(ballot.parent);

export const readBallot = (reader: Reader): Ballot => ({
  round: reader.u64(),
  height: reader.u64(),
  block: reader.hex(),
  parentRound: reader.u64(),
  parent: reader.hex(),
});

export const writeQc = (writer: Writer, qc: Qc): Writer => writeBallot(writer, qc).bytes(qc.certificate);

export const readQc = (reader: Reader): Qc =>
  Object.assign(readBallot(reader), { certificate: reader.bytes() });

function writeHeader(writer: Writer, header: BlockHeader): Writer {
  writeQc(writer.u64(header.round).u8(header.author), header.qc);
  return writer.list(header.heard, (out, replica) => out.u8(replica));
}

const readHeader = (reader: Reader, replicas: number): BlockHeader => ({
  round: reader.u64(),
  author: reader.index(replicas),
  qc: readQc(reader),
  heard: reader.list(replicas, () => reader.index(replicas)),
});

export function buildBlock({ round, author, qc, heard }: BlockHeader, payload: Uint8Array): Block {
  const header = { round, author, qc, heard };
  const content = writeHeader(new Writer(400 + payload.length).raw(BLOCK_TAG), header).bytes(payload);
  return { round, author, qc, heard, payload, id: sha256(content.finish()), height: qc.height + 1 };
}

export const writeBlock = (writer: Writer, block: Block): Writer =>
  writeHeader(writer, block).bytes(block.payload);

export const readBlock = (reader: Reader, replicas: number): Block =>
  buildBlock(readHeader(reader, replicas), reader.bytes());

export const ballotFor = (block: Block): Ballot => ({
  round: block.round,
  height: block.height,
  block: block.id,
  parentRound: block.qc.round,
  parent: block.qc.block,
});

/** The bytes that a vote signs. */
export const voteStatement = (epochId: Hex, ballot: Ballot): Uint8Array =>
  writeBallot(new Writer().raw(VOTE_TAG).hex(epochId), ballot).finish();

export function isValidQc(qc: Qc, epochId: Hex, verifier: CertificateVerifier): boolean {
  if (qc.round > 0) return verifier.verify(voteStatement(epochId, qc), qc.certificate);
  const { height, parentRound, certificate } = qc;
  return height + parentRound + certificate.length === 0 && qc.block === ZERO_HASH && qc.parent === ZERO_HASH;
}

/** A decision's proof is the block's header, then the QC that committed it unless a descendant did. */
export function decisionOf(block: Block, commit: Qc | undefined): Decision {
  const proof = writeHeader(new Writer(640), block).optional(commit, writeQc).finish();
  return { height: block.height, payload: block.payload, proof };
}

export function readDecision(decision: Decision, replicas: number): { block: Block; commit: Qc | undefined } {
  return decode(decision.proof, (reader) => ({
    block: buildBlock(readHeader(reader, replicas), decision.payload),
    commit: reader.optional(readQc),
  }));
}
