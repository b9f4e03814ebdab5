// The first byte of a peer message names its channel. The replica's own channel has heartbeats and recovery.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { decode, Writer } from '../../sdk/protocol/codec.js';
import {
  type LogCertificate,
  type Proposal,
  readLogCertificate,
  writeLogCertificate,
} from '../mempool/log.js';
import { readProposal, writeProposal } from '../mempool/messages.js';

export const CHANNELS = ['replica', 'mempool', 'engine', 'checkpoints', 'sealing'] as const;
/** The first bytes after those: about epochs, of one of the channels in an epoch after 0, and about snapshots. */
export const ABOUT_EPOCHS = CHANNELS.length;
export const IN_EPOCH = ABOUT_EPOCHS + 1;
export const ABOUT_SNAPSHOTS = IN_EPOCH + 1;
export type Channel = (typeof CHANNELS)[number];

export const onChannel = (channel: Channel, message: Uint8Array): Uint8Array =>
  new Writer(message.length + 1).u8(CHANNELS.indexOf(channel)).raw(message).finish();

export interface Heartbeat {
  position: number;
  decidedHeight: number;
  wallUs: number;
  /** By author, the number of the last certified log held. */
  logs: number[];
}

/** Signed proof of how far a replica is. */
export interface RecoveryReport {
  nonce: Hex;
  engine: Uint8Array;
  heads: LogCertificate[];
  /** The uncertified logs that it has signed. */
  proposals: Proposal[];
}

export type ReplicaMessage =
  | { kind: 'heartbeat'; heartbeat: Heartbeat }
  | { kind: 'recover'; nonce: Hex }
  | { kind: 'report'; report: RecoveryReport }
  /** Asks for a log, even an empty one. */
  | { kind: 'nudge' }
  | { kind: 'ping' | 'pong'; name: number };

const KINDS = ['heartbeat', 'recover', 'report', 'nudge', 'ping', 'pong'] as const;

export const PING_KIND = KINDS.indexOf('ping');

export function encodeReplicaMessage(message: ReplicaMessage): Uint8Array {
  const writer = new Writer().u8(KINDS.indexOf(message.kind));
  if (message.kind === 'heartbeat') {
    const { position, decidedHeight, wallUs, logs } = message.heartbeat;
    writer.u64(position).u64(decidedHeight).u64(wallUs);
    writer.list(logs, (out, number) => out.u64(number));
  } else if (message.kind === 'report') {
    const { nonce, engine, heads, proposals } = message.report;
    writer.hex(nonce).bytes(engine).list(heads, writeLogCertificate).list(proposals, writeProposal);
  } else if (message.kind === 'recover') {
    writer.hex(message.nonce);
  } else if (message.kind !== 'nudge') {
    writer.u64(message.name);
  }
  return writer.finish();
}

export function decodeReplicaMessage(bytes: Uint8Array, replicas: number): ReplicaMessage {
  return decode(bytes, (reader): ReplicaMessage => {
    const kind = reader.choice(KINDS);
    if (kind === 'nudge') return { kind };
    if (kind === 'ping' || kind === 'pong') return { kind, name: reader.u64() };
    if (kind === 'recover') return { kind, nonce: reader.hex() };
    if (kind === 'heartbeat') {
      const [position, decidedHeight, wallUs] = [reader.u64(), reader.u64(), reader.u64()];
      return {
        kind,
        heartbeat: { position, decidedHeight, wallUs, logs: reader.list(replicas, () => reader.u64()) },
      };
    }
    const report = {
      nonce: reader.hex(),
      engine: reader.bytes(),
      heads: reader.list(replicas, () => readLogCertificate(reader, replicas)),
      proposals: reader.list(replicas, () => readProposal(reader, replicas)),
    };
    return { kind, report };
  });
}
