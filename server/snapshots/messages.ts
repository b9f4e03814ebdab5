// What replicas say about snapshots.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { MAX_REPLICAS } from '../../sdk/protocol/cluster.js';
import { decode, type Reader, Writer } from '../../sdk/protocol/codec.js';
import {
  type MemberSignature,
  readMemberSignatures,
  writeMemberSignatures,
} from '../../sdk/protocol/epochs/switch.js';
import { MAX_PAGE_LOGS } from '../mempool/messages.js';
import { ABOUT_SNAPSHOTS } from '../replica/messages.js';
import type { Point } from '../storage/floor.js';
import { readName, type SnapshotName, writeName } from './format.js';

/** Two that a quorum has signed, and a newer one. */
const MAX_OFFERED = 3;
export const MAX_PIECE_ITEMS = 2 * MAX_PAGE_LOGS;

export interface SignedName extends SnapshotName {
  signatures: MemberSignature[];
}

export interface Offer {
  /** The epoch that the sender executes, which is that of its snapshots. */
  epoch: number;
  /** Up to where it has pruned. */
  floor: Point & { position: number };
  /** Oldest first. */
  snapshots: SignedName[];
}

const PARTS = ['manifest', 'chunk', 'logs', 'bodies'] as const;

/** Something that a joiner needs. `index` is a chunk's number, the first log of `author`, or the first parked pick. */
export interface Piece {
  part: (typeof PARTS)[number];
  author: number;
  index: number;
}

export type SnapshotMessage =
  | { kind: 'offer'; offer: Offer }
  | { kind: 'fetch'; manifest: Hex; piece: Piece }
  /** A log is two items: its bytes and its certificate. With no item, the sender does not have the piece. */
  | { kind: 'piece'; manifest: Hex; piece: Piece; items: Uint8Array[] }
  /** Asks which epoch is the newest. */
  | { kind: 'challenge'; nonce: Hex }
  | { kind: 'newest'; nonce: Hex; epochId: Hex };

const KINDS = ['offer', 'fetch', 'piece', 'challenge', 'newest'] as const;

export function encodeSnapshotMessage(message: SnapshotMessage): Uint8Array {
  const writer = new Writer().u8(ABOUT_SNAPSHOTS).u8(KINDS.indexOf(message.kind));
  if (message.kind === 'challenge') writer.hex(message.nonce);
  else if (message.kind === 'newest') writer.hex(message.nonce).hex(message.epochId);
  else if (message.kind === 'offer') {
    const { epoch, floor, snapshots } = message.offer;
    writer.u32(epoch).u32(floor.epoch).u64(floor.height).u64(floor.position);
    writer.list(snapshots, (out, name) => writeMemberSignatures(writeName(out, name), name.signatures));
  } else {
    const { part, author, index } = message.piece;
    writer.hex(message.manifest).u8(PARTS.indexOf(part)).u8(author).u64(index);
    if (message.kind === 'piece') writer.list(message.items, (out, item) => out.bytes(item));
  }
  return writer.finish();
}

const readOffer = (reader: Reader): Offer => ({
  epoch: reader.u32(),
  floor: { epoch: reader.u32(), height: reader.u64(), position: reader.u64() },
  snapshots: reader.list(MAX_OFFERED, () => ({
    ...readName(reader),
    signatures: readMemberSignatures(reader),
  })),
});

export function decodeSnapshotMessage(bytes: Uint8Array): SnapshotMessage {
  return decode(bytes.subarray(1), (reader): SnapshotMessage => {
    const kind = reader.choice(KINDS);
    if (kind === 'offer') return { kind, offer: readOffer(reader) };
    if (kind === 'challenge') return { kind, nonce: reader.hex() };
    if (kind === 'newest') return { kind, nonce: reader.hex(), epochId: reader.hex() };
    const manifest = reader.hex();
    const piece = { part: reader.choice(PARTS), author: reader.index(MAX_REPLICAS), index: reader.u64() };
    if (kind === 'fetch') return { kind, manifest, piece };
    return { kind, manifest, piece, items: reader.list(MAX_PIECE_ITEMS, () => reader.bytes()) };
  });
}
