// A log: a stretch of the order in which one replica received commands.
import { type Hex, sha256, utf8 } from '../../sdk/protocol/bytes.js';
import { decode, type Reader, Writer } from '../../sdk/protocol/codec.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import type { LoggedCommand } from '../ordering/types.js';

export const MAX_LOG_ENTRIES = 1024;
/** How far an author's chain may run ahead of agreement. It bounds the logs that a replica has in memory. */
export const MAX_UNAGREED_LOGS = 256;

export interface LogName {
  author: number;
  number: number;
}

/** The source of an entry that its author had in the epoch before, and logs again. No log has the number 0. */
export const CARRIED: LogName = Object.freeze({ author: 0, number: 0 });

export interface Entry extends LoggedCommand {
  /** The body's length, so that the backlog can be counted without bodies. */
  size: number;
  /** The certified log that a relayed entry came from, or CARRIED. Others count toward the author's backlog. */
  source: LogName | undefined;
}

export interface Log extends LogName {
  previous: Hex;
  entries: readonly Entry[];
  digest: Hex;
  bytes: Uint8Array;
}

export interface LogCertificate extends LogName {
  digest: Hex;
  certificate: Uint8Array;
}

export interface CertifiedLog extends Log, LogCertificate {}

/** A log with its author's own share, before it has a certificate. */
export interface Proposal {
  log: Log;
  share: Uint8Array;
}

const CONTENT_TAG = utf8('phalanx/log-content/v1');
const STATEMENT_TAG = utf8('phalanx/log/v1');

/** The bytes that a vote for a log signs. */
export function logStatement(epochId: Hex, log: LogName & { digest: Hex }): Uint8Array {
  return writeLogName(new Writer().raw(STATEMENT_TAG).hex(epochId), log).hex(log.digest).finish();
}

export const writeLogName = (writer: Writer, name: LogName): Writer =>
  writer.u8(name.author).u64(name.number);

export function readLogName(reader: Reader, replicas: number): LogName {
  const name = { author: reader.index(replicas), number: reader.u64() };
  if (name.number === 0) throw new FormatError('logs are numbered from 1');
  return name;
}

export function writeEntry(writer: Writer, entry: Entry): void {
  writer.hex(entry.proposer).u64(entry.sequence).hex(entry.digest).u64(entry.timestamp).u32(entry.size);
  writer.optional(entry.source, writeLogName);
}

function readSource(reader: Reader, replicas: number): LogName {
  const source = { author: reader.index(replicas), number: reader.u64() };
  if (source.number > 0) return source;
  if (source.author > 0) throw new FormatError('logs are numbered from 1');
  return CARRIED;
}

export function readEntry(reader: Reader, replicas: number): Entry {
  const entry = {
    proposer: reader.hex(),
    sequence: reader.u64(),
    digest: reader.hex(),
    timestamp: reader.u64(),
    size: reader.u32(),
    source: reader.flag() ? readSource(reader, replicas) : undefined,
  };
  if (entry.sequence === 0) throw new FormatError('sequence numbers start at 1');
  return entry;
}

export function buildLog(name: LogName, previous: Hex, entries: readonly Entry[]): Log {
  const writer = writeLogName(new Writer(45 + 94 * entries.length), name).hex(previous);
  const bytes = writer.list(entries, writeEntry).finish();
  return {
    author: name.author,
    number: name.number,
    previous,
    entries,
    bytes,
    digest: sha256(CONTENT_TAG, bytes),
  };
}

export function decodeLog(bytes: Uint8Array, replicas: number): Log {
  return decode(bytes, (reader) => {
    const { author, number } = readLogName(reader, replicas);
    const previous = reader.hex();
    const entries = reader.list(MAX_LOG_ENTRIES, () => readEntry(reader, replicas));
    return { author, number, previous, entries, bytes, digest: sha256(CONTENT_TAG, bytes) };
  });
}

export function withCertificate(log: Log, certificate: Uint8Array): CertifiedLog {
  const { author, number, previous, entries, bytes, digest } = log;
  return { author, number, previous, entries, bytes, digest, certificate };
}

export function writeLogCertificate(writer: Writer, head: LogCertificate): void {
  writeLogName(writer, head).hex(head.digest).bytes(head.certificate);
}

export function readLogCertificate(reader: Reader, replicas: number): LogCertificate {
  const { author, number } = readLogName(reader, replicas);
  return { author, number, digest: reader.hex(), certificate: reader.bytes() };
}
