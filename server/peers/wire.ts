// What crosses a peer link: two headers in the WebSocket handshake, then frames of messages.
import type { IncomingHttpHeaders } from 'node:http';
import type { TLSSocket } from 'node:tls';
import type { WebSocket } from 'ws';
import type { Hex } from '../../sdk/protocol/bytes.js';
import { Writer } from '../../sdk/protocol/codec.js';
import { FORWARD_KIND } from '../mempool/messages.js';
import { ABOUT_EPOCHS, CHANNELS, PING_KIND } from '../replica/messages.js';
import type { LinkProblem } from './status.js';

/** Replicas link only if this is equal. It rises with any change to a message that an older one would misread. */
export const PROTOCOL_VERSION = 1;
export const MAX_FRAME_BYTES = 16 * 2 ** 20;
export const HANDSHAKE_TIMEOUT_MS = 5000;

/** Messages that the protocol can do without, and that are sent only to peers which list them. */
const FEATURES: Record<string, (message: Uint8Array) => boolean> = {
  forward: (message) => CHANNELS[message[0] ?? 0] === 'mempool' && message[1] === FORWARD_KIND,
  ping: (message) => CHANNELS[message[0] ?? 0] === 'replica' && message[1] === PING_KIND,
  epochs: (message) => (message[0] ?? 0) >= ABOUT_EPOCHS,
};

export const SOCKET_OPTIONS = {
  maxPayload: MAX_FRAME_BYTES,
  perMessageDeflate: false,
  autoPong: false,
} as const;

/** An authenticated WebSocket, and the TLS socket under it. */
export interface Connection {
  webSocket: WebSocket;
  socket: TLSSocket;
  /** What the other end listed in its handshake. */
  features: readonly string[];
}

export interface Greeting {
  clusterId: Hex;
  version: number;
}

export const greetingHeaders = ({ clusterId, version }: Greeting): Record<string, string> => ({
  'phalanx-cluster': clusterId,
  'phalanx-version': String(version),
  'phalanx-features': Object.keys(FEATURES).join(', '),
});

export const featuresIn = (headers: IncomingHttpHeaders): string[] =>
  String(headers['phalanx-features'] ?? '')
    .split(/\s*,\s*/)
    .filter((name) => Object.hasOwn(FEATURES, name));

/** Leaves out the messages that a peer with these features would not know. */
export function understoodWith(
  features: readonly string[],
  messages: readonly Uint8Array[],
): readonly Uint8Array[] {
  const missing = Object.entries(FEATURES).filter(([name]) => !features.includes(name));
  if (missing.length === 0) return messages;
  return messages.filter((message) => !missing.some(([, isOfFeature]) => isOfFeature(message)));
}

/** What stands between this replica and one that sent these headers. */
export function checkGreeting(own: Greeting, headers: IncomingHttpHeaders): LinkProblem | undefined {
  // These words reach logs and terminals, so only well-formed values are repeated.
  const version = /^\d{1,9}$/.exec(String(headers['phalanx-version']))?.[0] ?? 'unknown';
  const clusterId = /^[0-9a-f]{64}$/.exec(String(headers['phalanx-cluster']))?.[0] ?? 'unknown';
  if (version !== String(own.version)) {
    return {
      code: 'incompatible-version',
      detail: `it speaks protocol version ${version}, not ${own.version}`,
    };
  }
  if (clusterId !== own.clusterId) {
    return { code: 'wrong-cluster', detail: `its cluster id is ${clusterId}, not ${own.clusterId}` };
  }
  return undefined;
}

/** Each message is its length (u32), then its bytes. They share a frame for as long as they fit. */
export function packFrames(messages: readonly Uint8Array[]): Uint8Array[] {
  const frames: Uint8Array[] = [];
  let start = 0;
  let bytes = 0;
  const seal = (end: number): void => {
    const writer = new Writer(bytes);
    for (const message of messages.slice(start, end)) writer.bytes(message);
    frames.push(writer.finish());
    start = end;
    bytes = 0;
  };
  for (const [index, message] of messages.entries()) {
    if (bytes > 0 && bytes + 4 + message.length > MAX_FRAME_BYTES) seal(index);
    bytes += 4 + message.length;
  }
  if (bytes > 0) seal(messages.length);
  return frames;
}
