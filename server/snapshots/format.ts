// The bytes of a snapshot. Honest replicas that take one after the same order-batch get the very same bytes.
import { fromHex, type Hex, sha256, toHex, utf8 } from '../../sdk/protocol/bytes.js';
import { decode, Reader, Writer } from '../../sdk/protocol/codec.js';
import { PATHS } from '../../sdk/protocol/commitment.js';
import type { Decision } from '../consensus/engine.js';
import type { Cursors, PickAt, Tip } from '../execution/ports.js';
import type { Point } from '../storage/floor.js';
import { readCursors, writeCursors } from '../storage/rule-state.js';
import type { ChunkName } from '../storage/snapshots.js';

/** A chunk ends with the row that reaches this size. */
export const CHUNK_BYTES = 2 ** 20;
/** So the manifest fits a message, and a snapshot can hold 256 GiB. */
export const MAX_CHUNKS = 2 ** 18;

/** A chunk holds rows of one section, in key order. The sections come in this order. */
export const SECTION = { decisions: 0, parked: 1, proposers: 2, state: 3 } as const;

export interface Header extends Point, Tip, Cursors {}

export interface Manifest {
  header: Header;
  chunks: ChunkName[];
}

/** What members sign, with the id of its epoch. */
export interface SnapshotName {
  height: number;
  position: number;
  /** The hash of the manifest. */
  manifest: Hex;
  /** Of all chunks. */
  size: number;
}

export interface Row {
  key: Uint8Array;
  value: Uint8Array;
}

const MANIFEST_TAG = utf8('phalanx/manifest/v1');
const STATEMENT_TAG = utf8('phalanx/snapshot/v1');

/** Of the snapshot that an epoch starts with. */
export function firstHeader(tip: Tip, epoch: number, replicas: number): Header {
  const cursors = Array.from({ length: replicas }, () => ({ agreed: 0, oldestOpen: 1, stampUs: 0 }));
  return { ...tip, epoch, height: 0, weight: 0, cursors };
}

export function writeHeader(writer: Writer, header: Header): Writer {
  writer.u32(header.epoch).u64(header.height).u64(header.position).hex(header.chain);
  return writeCursors(writer.u64(header.timestamp).u64(header.weight), header.cursors);
}

export const readHeader = (reader: Reader): Header => ({
  epoch: reader.u32(),
  height: reader.u64(),
  position: reader.u64(),
  chain: reader.hex(),
  timestamp: reader.u64(),
  weight: reader.u64(),
  cursors: readCursors(reader),
});

export const encodeManifest = ({ header, chunks }: Manifest): Uint8Array =>
  writeHeader(new Writer(), header)
    .list(chunks, (out, { section, size, hash }) => out.u8(section).u32(size).hex(hash))
    .finish();

export const decodeManifest = (bytes: Uint8Array): Manifest =>
  decode(bytes, (reader) => ({
    header: readHeader(reader),
    chunks: reader.list(MAX_CHUNKS, () => ({
      section: reader.index(SECTION.state + 1),
      size: reader.u32(),
      hash: reader.hex(),
    })),
  }));

export const hashOfManifest = (bytes: Uint8Array): Hex => sha256(MANIFEST_TAG, bytes);

export const nameOf = (manifest: Manifest): SnapshotName => ({
  height: manifest.header.height,
  position: manifest.header.position,
  manifest: hashOfManifest(encodeManifest(manifest)),
  size: manifest.chunks.reduce((bytes, { size }) => bytes + size, 0),
});

export const writeName = (writer: Writer, name: SnapshotName): Writer =>
  writer.u64(name.height).u64(name.position).hex(name.manifest).u64(name.size);

export const readName = (reader: Reader): SnapshotName => ({
  height: reader.u64(),
  position: reader.u64(),
  manifest: reader.hex(),
  size: reader.u64(),
});

export const snapshotStatement = (epochId: Hex, name: SnapshotName): Uint8Array =>
  writeName(new Writer().raw(STATEMENT_TAG).hex(epochId), name).finish();

export const sizeOfRow = ({ key, value }: Row): number => 8 + key.length + value.length;

export function encodeChunk(rows: readonly Row[]): Uint8Array {
  const writer = new Writer(rows.reduce((bytes, row) => bytes + sizeOfRow(row), 0));
  for (const { key, value } of rows) writer.bytes(key).bytes(value);
  return writer.finish();
}

export function* rowsOf(chunk: Uint8Array): Generator<Row> {
  for (const reader = new Reader(chunk); reader.remaining > 0; )
    yield { key: reader.bytes(), value: reader.bytes() };
}

const u64 = (value: number): Uint8Array => new Writer(8).u64(value).finish();
const readU64 = (bytes: Uint8Array): number => decode(bytes, (reader) => reader.u64());

export const decisionRow = ({ height, payload, proof }: Decision): Row => ({
  key: u64(height),
  value: new Writer().bytes(payload).bytes(proof).finish(),
});

export const decisionIn = ({ key, value }: Row): Decision =>
  decode(value, (reader) => ({ height: readU64(key), payload: reader.bytes(), proof: reader.bytes() }));

export const parkedRow = ({ proposer, sequence, digest, path, timestamp, height }: PickAt): Row => ({
  key: Buffer.concat([fromHex(proposer), u64(sequence)]),
  value: new Writer().hex(digest).u8(PATHS.indexOf(path)).u64(timestamp).u64(height).finish(),
});

export const parkedIn = ({ key, value }: Row): PickAt =>
  decode(value, (reader) => ({
    proposer: toHex(key, 0, 32),
    sequence: readU64(key.subarray(32)),
    digest: reader.hex(),
    path: reader.choice(PATHS),
    timestamp: reader.u64(),
    height: reader.u64(),
  }));

export const proposerRow = (proposer: Uint8Array, sequence: number): Row => ({
  key: proposer,
  value: u64(sequence),
});

export const sequenceIn = ({ value }: Row): number => readU64(value);

/** By author, the first log that a replica needs in order to start from these cursors. */
export const firstLogsOf = (cursors: Cursors['cursors']): number[] =>
  cursors.map(({ agreed, oldestOpen }) => Math.max(1, Math.min(agreed, oldestOpen)));
