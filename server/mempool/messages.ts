import type { Hex } from '../../sdk/protocol/bytes.js';
import { decode, type Reader, Writer } from '../../sdk/protocol/codec.js';
import {
  decodeLog,
  type LogCertificate,
  type LogName,
  type Proposal,
  readLogCertificate,
  readLogName,
  writeLogCertificate,
  writeLogName,
} from './log.js';

export const MAX_PAGE_LOGS = 128;
export const MAX_PAGE_BODIES = 1024;
/** A page ends with the item that reaches this size. */
export const PAGE_BYTES = 2 * 2 ** 20;

/** A certified log as it is stored and sent. */
export interface StoredLog {
  bytes: Uint8Array;
  certificate: Uint8Array;
}

export type MempoolMessage =
  /** `unshared` says that some commands reached only the author, so waiting for their bodies is no use. */
  | { kind: 'pre-order'; proposal: Proposal; unshared: boolean }
  | { kind: 'vote'; number: number; share: Uint8Array }
  | { kind: 'order'; head: LogCertificate }
  | { kind: 'fetch-logs'; from: LogName }
  | { kind: 'logs'; author: number; logs: StoredLog[] }
  /** `author` names the log's author, by whom the asker keeps its requests apart. The answer repeats it. */
  | { kind: 'fetch-bodies'; author: number; digests: Hex[] }
  | { kind: 'bodies'; author: number; bodies: Uint8Array[] }
  /** A command that the sender made for a client of its own. */
  | { kind: 'forward'; body: Uint8Array };

const KINDS = [
  'pre-order',
  'vote',
  'order',
  'fetch-logs',
  'logs',
  'fetch-bodies',
  'bodies',
  'forward',
] as const;

export const FORWARD_KIND = KINDS.indexOf('forward');

export const writeProposal = (writer: Writer, { log, share }: Proposal): Writer =>
  writer.bytes(log.bytes).bytes(share);

export const readProposal = (reader: Reader, replicas: number): Proposal => ({
  log: decodeLog(reader.bytes(), replicas),
  share: reader.bytes(),
});

export function encodeMempoolMessage(message: MempoolMessage): Uint8Array {
  const writer = new Writer(320).u8(KINDS.indexOf(message.kind));
  switch (message.kind) {
    case 'pre-order':
      writeProposal(writer, message.proposal).flag(message.unshared);
      break;
    case 'vote':
      writer.u64(message.number).bytes(message.share);
      break;
    case 'order':
      writeLogCertificate(writer, message.head);
      break;
    case 'fetch-logs':
      writeLogName(writer, message.from);
      break;
    case 'logs':
      writer.u8(message.author).list(message.logs, (out, log) => out.bytes(log.bytes).bytes(log.certificate));
      break;
    case 'fetch-bodies':
      writer.u8(message.author).list(message.digests, (out, digest) => out.hex(digest));
      break;
    case 'bodies':
      writer.u8(message.author).list(message.bodies, (out, body) => out.bytes(body));
      break;
    case 'forward':
      writer.bytes(message.body);
  }
  return writer.finish();
}

export function decodeMempoolMessage(bytes: Uint8Array, replicas: number): MempoolMessage {
  return decode(bytes, (reader): MempoolMessage => {
    const kind = reader.choice(KINDS);
    switch (kind) {
      case 'pre-order':
        return { kind, proposal: readProposal(reader, replicas), unshared: reader.flag() };
      case 'vote':
        return { kind, number: reader.u64(), share: reader.bytes() };
      case 'order':
        return { kind, head: readLogCertificate(reader, replicas) };
      case 'fetch-logs':
        return { kind, from: readLogName(reader, replicas) };
      case 'logs': {
        const author = reader.index(replicas);
        const read = (): StoredLog => ({ bytes: reader.bytes(), certificate: reader.bytes() });
        return { kind, author, logs: reader.list(MAX_PAGE_LOGS, read) };
      }
      case 'fetch-bodies':
        return {
          kind,
          author: reader.index(replicas),
          digests: reader.list(MAX_PAGE_BODIES, () => reader.hex()),
        };
      case 'forward':
        return { kind, body: reader.bytes() };
      case 'bodies':
        return {
          kind,
          author: reader.index(replicas),
          bodies: reader.list(MAX_PAGE_BODIES, () => reader.bytes()),
        };
    }
  });
}

export interface MempoolLink {
  send(to: number, message: MempoolMessage): void;
  sendSoon(to: number, message: MempoolMessage): void;
  broadcast(message: MempoolMessage): void;
  /** At once to the replica that builds the next order-batch, and lazily to the rest. */
  tellProposer(message: MempoolMessage): void;
}
