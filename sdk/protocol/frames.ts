// The frames of the SDK's WebSocket, for both of its ends. docs/sdk.md gives their meaning.
import type { Hex } from './bytes.js';
import { MAX_REPLICAS } from './cluster.js';
import { decode, type Reader, Writer } from './codec.js';
import { SIGNATURE_BYTES } from './command.js';
import { type Checkpoint, PATHS, type Path } from './commitment.js';
import { readProof, writeProof } from './reply.js';
import type { Result } from './results.js';

export const CLIENT_SOCKET_PATH = '/v1/client';
/** Version 2 adds the frames about epochs, and has room for any key's number. */
export const SOCKET_VERSION = 2;
/** In version 1 it stands for every higher number, and for none. No first file has so many members. */
const LAST_SHORT_NUMBER = 255;
export const HEARTBEAT_MS = 1000;
/** The close code with which a replica turns a client away. The reason says why. */
export const CLOSE_REFUSED = 4000;
export const MAX_FRAME_COMMANDS = 128;
export const MAX_PAGE_COMMITMENTS = 1024;
export const MAX_CREDITS = 16;
export const NONCE_BYTES = 16;
/** An `ask-position` with this id asks whether the replica knows `reserve`. One that does answers with `holders`. */
export const PROBE_ID = 0xffff_ffff;
export const MAX_FRAME_REPLIES = 4096;
/** Commands or replies share a frame up to this size. */
export const SHARED_FRAME_BYTES = 2 ** 20;

export type ClientFrame =
  /** The first frame. From then on the replica reports every commitment of this proposer. */
  | { kind: 'hello'; version: number; proposer: Hex }
  | { kind: 'commands'; bodies: Uint8Array[] }
  | { kind: 'ask-position'; id: number }
  | { kind: 'query'; id: number; nonce: Hex; leastPosition: number; request: Uint8Array }
  | { kind: 'subscribe'; id: number; from: number; credits: number }
  /** Allows one more page. */
  | { kind: 'credit'; id: number }
  | { kind: 'unsubscribe'; id: number }
  /** Each name that is free, or held by `token`, goes to `heir`. That is `token` itself, unless it gives up. */
  | { kind: 'reserve'; token: Hex; heir: Hex; names: Hex[] }
  /** In version 2, the second frame: the newest epoch that the client knows. */
  | { kind: 'since'; epoch: number; epochId: Hex };

export interface EncodedReply {
  sequence: number;
  bytes: Uint8Array;
}

export interface ReplicaSignature {
  replica: number;
  signature: Hex;
}

/** Commitments from `first` on. They are chained, so the receipt of the last one proves them all. */
export interface Page {
  first: number;
  previous: Hex;
  commitments: { path: Path; timestamp: number; results: Uint8Array; body: Uint8Array }[];
  proof: Hex[];
  checkpoint: Checkpoint;
  signatures: ReplicaSignature[];
}

export type ReplicaFrame =
  | {
      kind: 'welcome';
      cluster: Hex;
      /** A newcomer has no number before its first epoch. */
      replica: number | undefined;
      position: number;
      nextSequence: number;
      /** The highest sequence number known for the proposer, held-back commands included. */
      highestSequence: number;
    }
  /** `id` is that of the `ask-position`, or 0 in a heartbeat. */
  | { kind: 'position'; id: number; position: number }
  | { kind: 'replies'; checkpoint: Checkpoint; signature: Uint8Array; replies: EncodedReply[] }
  | { kind: 'refused'; sequence: number; code: string; detail: string }
  /** Another command was executed in the slot. The signature is of `slotStatement`. */
  | { kind: 'taken'; sequence: number; digest: Hex; signature: Uint8Array; nextSequence: number }
  /** The signature is of `answerStatement`. */
  | { kind: 'answer'; id: number; result: Result; signature: Uint8Array }
  | ({ kind: 'page'; id: number } & Page)
  /** The replica will not serve this query or subscription. */
  | { kind: 'declined'; id: number; detail: string }
  /** Answers `reserve`, with the token that holds each name. */
  | { kind: 'holders'; holders: { name: Hex; holder: Hex }[] }
  /** The rest are of version 2. A link, as JSON, comes before all that is signed in the epoch that it begins. */
  | { kind: 'link'; epoch: number; json: Uint8Array }
  /** An approved plan, as a switch without readies. */
  | { kind: 'plan'; request: Uint8Array }
  /** The replica now takes commands on this epoch's terms. */
  | { kind: 'entered'; epoch: number; nextSequence: number }
  /** Ends a subscription whose next position is no longer kept. */
  | { kind: 'pruned'; id: number; oldest: number }
  /** Answers the repeat of a command that committed in an earlier epoch, whose members may be gone. */
  | ({ kind: 'receipt'; checkpoint: Checkpoint; signatures: ReplicaSignature[] } & EncodedReply);

export type FrameOf<Kind> = Extract<ClientFrame | ReplicaFrame, { kind: Kind }>;

/** A frame starts with the index of its kind. */
const CLIENT_KINDS = [
  'hello',
  'commands',
  'ask-position',
  'query',
  'subscribe',
  'credit',
  'unsubscribe',
  'reserve',
  'since',
] as const;
const REPLICA_KINDS = [
  'welcome',
  'position',
  'replies',
  'refused',
  'taken',
  'answer',
  'page',
  'declined',
  'holders',
  'link',
  'plan',
  'entered',
  'receipt',
  'pruned',
] as const;

const writeCheckpoint = (writer: Writer, { first, count, root }: Checkpoint): Writer =>
  writer.u64(first).u32(count).hex(root);
const readCheckpoint = (reader: Reader): Checkpoint => ({
  first: reader.u64(),
  count: reader.u32(),
  root: reader.hex(),
});

function writeSignatures(writer: Writer, signatures: ReplicaSignature[], version: number): Writer {
  if (version > 1)
    return writer.list(signatures, (out, { replica, signature }) => out.u16(replica).hex(signature));
  const short = signatures.filter(({ replica }) => replica < LAST_SHORT_NUMBER);
  return writer.list(short, (out, { replica, signature }) => out.u8(replica).hex(signature));
}
const readSignatures = (reader: Reader, version: number): ReplicaSignature[] =>
  reader.list(MAX_REPLICAS, () => ({
    replica: version > 1 ? reader.u16() : reader.u8(),
    signature: reader.hex(SIGNATURE_BYTES),
  }));

export function encodeClientFrame(frame: ClientFrame): Uint8Array {
  const size = frame.kind === 'commands' ? frame.bodies.reduce((sum, body) => sum + 4 + body.length, 5) : 64;
  const writer = new Writer(size).u8(CLIENT_KINDS.indexOf(frame.kind));
  if (frame.kind === 'hello') return writer.u8(frame.version).hex(frame.proposer).finish();
  if (frame.kind === 'since') return writer.u32(frame.epoch).hex(frame.epochId).finish();
  if (frame.kind === 'commands') return writer.list(frame.bodies, (out, body) => out.bytes(body)).finish();
  if (frame.kind === 'reserve') {
    writer.hex(frame.token).hex(frame.heir);
    return writer.list(frame.names, (out, name) => out.hex(name)).finish();
  }
  writer.u32(frame.id);
  if (frame.kind === 'query') writer.hex(frame.nonce).u64(frame.leastPosition).bytes(frame.request);
  if (frame.kind === 'subscribe') writer.u64(frame.from).u8(frame.credits);
  return writer.finish();
}

export function decodeClientFrame(bytes: Uint8Array): ClientFrame {
  return decode(bytes, (reader): ClientFrame => {
    const kind = reader.choice(CLIENT_KINDS);
    if (kind === 'hello') return { kind, version: reader.u8(), proposer: reader.hex() };
    if (kind === 'since') return { kind, epoch: reader.u32(), epochId: reader.hex() };
    if (kind === 'commands') return { kind, bodies: reader.list(MAX_FRAME_COMMANDS, () => reader.bytes()) };
    if (kind === 'reserve') {
      const nonce = (): Hex => reader.hex(NONCE_BYTES);
      return { kind, token: nonce(), heir: nonce(), names: reader.list(MAX_FRAME_COMMANDS, nonce) };
    }
    const id = reader.u32();
    if (kind === 'subscribe') return { kind, id, from: reader.u64(), credits: reader.index(MAX_CREDITS + 1) };
    if (kind !== 'query') return { kind, id };
    return { kind, id, nonce: reader.hex(NONCE_BYTES), leastPosition: reader.u64(), request: reader.bytes() };
  });
}

function writePage(writer: Writer, page: Page, version: number): Writer {
  writer.u64(page.first).hex(page.previous);
  writer.list(page.commitments, (out, { path, timestamp, results, body }) =>
    out.u8(PATHS.indexOf(path)).u64(timestamp).bytes(results).bytes(body),
  );
  writeCheckpoint(writeProof(writer, page.proof), page.checkpoint);
  return writeSignatures(writer, page.signatures, version);
}

const readPage = (reader: Reader, version: number): Page => ({
  first: reader.u64(),
  previous: reader.hex(),
  commitments: reader.list(MAX_PAGE_COMMITMENTS, () => ({
    path: reader.choice(PATHS),
    timestamp: reader.u64(),
    results: reader.bytes(),
    body: reader.bytes(),
  })),
  proof: readProof(reader),
  checkpoint: readCheckpoint(reader),
  signatures: readSignatures(reader, version),
});

/** Near enough that the writer does not have to grow. */
function sizeOf(frame: ReplicaFrame): number {
  if (frame.kind === 'replies') return frame.replies.reduce((sum, { bytes }) => sum + 12 + bytes.length, 113);
  if (frame.kind !== 'page') return 128;
  const ends = 101 + 32 * frame.proof.length + 66 * frame.signatures.length;
  return frame.commitments.reduce((sum, { body, results }) => sum + 17 + body.length + results.length, ends);
}

function writeReplicaFrame(writer: Writer, frame: ReplicaFrame, version: number): Writer {
  switch (frame.kind) {
    case 'welcome':
      writer.hex(frame.cluster);
      if (version > 1) writer.optional(frame.replica, (out, number) => out.u16(number));
      else writer.u8(Math.min(frame.replica ?? LAST_SHORT_NUMBER, LAST_SHORT_NUMBER));
      return writer.u64(frame.position).u64(frame.nextSequence).u64(frame.highestSequence);
    case 'position':
      return writer.u32(frame.id).u64(frame.position);
    case 'replies':
      writeCheckpoint(writer, frame.checkpoint).raw(frame.signature);
      return writer.list(frame.replies, (out, { sequence, bytes }) => out.u64(sequence).bytes(bytes));
    case 'refused':
      return writer.u64(frame.sequence).text(frame.code).text(frame.detail);
    case 'taken':
      return writer.u64(frame.sequence).hex(frame.digest).raw(frame.signature).u64(frame.nextSequence);
    case 'answer':
      return writer.u32(frame.id).flag(frame.result.refused).bytes(frame.result.value).raw(frame.signature);
    case 'page':
      return writePage(writer.u32(frame.id), frame, version);
    case 'declined':
      return writer.u32(frame.id).text(frame.detail);
    case 'holders':
      return writer.list(frame.holders, (out, { name, holder }) => out.hex(name).hex(holder));
    case 'link':
      return writer.u32(frame.epoch).bytes(frame.json);
    case 'plan':
      return writer.bytes(frame.request);
    case 'entered':
      return writer.u32(frame.epoch).u64(frame.nextSequence);
    case 'pruned':
      return writer.u32(frame.id).u64(frame.oldest);
    case 'receipt':
      writeSignatures(writeCheckpoint(writer, frame.checkpoint), frame.signatures, version);
      return writer.u64(frame.sequence).bytes(frame.bytes);
  }
}

/** Only `welcome` and `page` differ between the versions. */
export const encodeReplicaFrame = (frame: ReplicaFrame, version = 1): Uint8Array =>
  writeReplicaFrame(new Writer(sizeOf(frame)).u8(REPLICA_KINDS.indexOf(frame.kind)), frame, version).finish();

function readReplicaFrame(reader: Reader, version: number): ReplicaFrame {
  const kind = reader.choice(REPLICA_KINDS);
  switch (kind) {
    case 'welcome':
      return {
        kind,
        cluster: reader.hex(),
        replica: version > 1 ? reader.optional(() => reader.u16()) : reader.u8(),
        position: reader.u64(),
        nextSequence: reader.u64(),
        highestSequence: reader.u64(),
      };
    case 'position':
      return { kind, id: reader.u32(), position: reader.u64() };
    case 'replies':
      return {
        kind,
        checkpoint: readCheckpoint(reader),
        signature: reader.raw(SIGNATURE_BYTES),
        replies: reader.list(MAX_FRAME_REPLIES, () => ({ sequence: reader.u64(), bytes: reader.bytes() })),
      };
    case 'refused':
      return { kind, sequence: reader.u64(), code: reader.text(), detail: reader.text() };
    case 'taken':
      return {
        kind,
        sequence: reader.u64(),
        digest: reader.hex(),
        signature: reader.raw(SIGNATURE_BYTES),
        nextSequence: reader.u64(),
      };
    case 'answer':
      return {
        kind,
        id: reader.u32(),
        result: { refused: reader.flag(), value: reader.bytes() },
        signature: reader.raw(SIGNATURE_BYTES),
      };
    case 'page':
      return { kind, id: reader.u32(), ...readPage(reader, version) };
    case 'declined':
      return { kind, id: reader.u32(), detail: reader.text() };
    case 'holders':
      return {
        kind,
        holders: reader.list(MAX_FRAME_COMMANDS, () => ({
          name: reader.hex(NONCE_BYTES),
          holder: reader.hex(NONCE_BYTES),
        })),
      };
    case 'link':
      return { kind, epoch: reader.u32(), json: reader.bytes() };
    case 'plan':
      return { kind, request: reader.bytes() };
    case 'entered':
      return { kind, epoch: reader.u32(), nextSequence: reader.u64() };
    case 'pruned':
      return { kind, id: reader.u32(), oldest: reader.u64() };
    case 'receipt':
      return {
        kind,
        checkpoint: readCheckpoint(reader),
        signatures: readSignatures(reader, version),
        sequence: reader.u64(),
        bytes: reader.bytes(),
      };
  }
}

export const decodeReplicaFrame = (bytes: Uint8Array, version = 1): ReplicaFrame =>
  decode(bytes, (reader) => readReplicaFrame(reader, version));

/** Splits items, in order, into runs that each fit a frame. An item that is too large alone has its own. */
export function splitForFrames<T>(
  items: readonly T[],
  sizeOfItem: (item: T) => number,
  maxBytes: number,
  maxItems: number,
): T[][] {
  const runs: T[][] = [];
  let size = 0;
  for (const item of items) {
    const run = runs.at(-1);
    size += sizeOfItem(item);
    if (run && size <= maxBytes && run.length < maxItems) run.push(item);
    else {
      runs.push([item]);
      size = sizeOfItem(item);
    }
  }
  return runs;
}
