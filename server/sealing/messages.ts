import type { Hex } from '../../sdk/protocol/bytes.js';
import { decode, type Reader, Writer } from '../../sdk/protocol/codec.js';
import { SIGNATURE_BYTES } from '../../sdk/protocol/command.js';
import { SEED_BYTES } from '../../sdk/protocol/sealing/seal.js';
import { SHARE_BYTES, type Share } from '../../sdk/protocol/sealing/shamir.js';

export const MAX_PAGE_POSITIONS = 1024;

/** A member's one answer for a command: its share, or a signed complaint that it has none that fits. */
export interface Answer {
  position: number;
  digest: Hex;
  kind: 'share' | 'complaint';
  bytes: Uint8Array;
}

/** What proves a verdict. A list has f+1 members, rising. */
export type Evidence = { kind: 'seed'; seed: Uint8Array } | { kind: 'share' | 'complaint'; list: Share[] };

export interface PlacedEvidence {
  position: number;
  evidence: Evidence;
}

export type SealingMessage =
  | { kind: 'answers'; answers: Answer[] }
  | { kind: 'fetch'; first: number }
  | { kind: 'evidence'; page: PlacedEvidence[] };

const KINDS = ['answers', 'fetch', 'evidence'] as const;
const ANSWER_KINDS = ['share', 'complaint'] as const;
const EVIDENCE_KINDS = [...ANSWER_KINDS, 'seed'] as const;
const ANSWER_BYTES = { share: SHARE_BYTES, complaint: SIGNATURE_BYTES };

export function writeEvidence(writer: Writer, evidence: Evidence): Writer {
  writer.u8(EVIDENCE_KINDS.indexOf(evidence.kind));
  if (evidence.kind === 'seed') return writer.raw(evidence.seed);
  return writer.list(evidence.list, (out, [place, bytes]) => out.u8(place).raw(bytes));
}

export function readEvidence(reader: Reader, replicas: number): Evidence {
  const kind = reader.choice(EVIDENCE_KINDS);
  if (kind === 'seed') return { kind, seed: reader.raw(SEED_BYTES) };
  return {
    kind,
    list: reader.list(replicas, (): Share => [reader.index(replicas), reader.raw(ANSWER_BYTES[kind])]),
  };
}

export function encodeSealingMessage(message: SealingMessage): Uint8Array {
  const writer = new Writer().u8(KINDS.indexOf(message.kind));
  if (message.kind === 'fetch') writer.u64(message.first);
  else if (message.kind === 'evidence')
    writer.list(message.page, (out, { position, evidence }) => writeEvidence(out.u64(position), evidence));
  else
    writer.list(message.answers, (out, { position, digest, kind, bytes }) =>
      out.u64(position).hex(digest).u8(ANSWER_KINDS.indexOf(kind)).raw(bytes),
    );
  return writer.finish();
}

function readAnswer(reader: Reader): Answer {
  const [position, digest, kind] = [reader.u64(), reader.hex(), reader.choice(ANSWER_KINDS)];
  return { position, digest, kind, bytes: reader.raw(ANSWER_BYTES[kind]) };
}

export function decodeSealingMessage(bytes: Uint8Array, replicas: number): SealingMessage {
  return decode(bytes, (reader): SealingMessage => {
    const kind = reader.choice(KINDS);
    if (kind === 'fetch') return { kind, first: reader.u64() };
    if (kind === 'answers') return { kind, answers: reader.list(MAX_PAGE_POSITIONS, readAnswer) };
    const placed = (): PlacedEvidence => ({
      position: reader.u64(),
      evidence: readEvidence(reader, replicas),
    });
    return { kind, page: reader.list(MAX_PAGE_POSITIONS, placed) };
  });
}
