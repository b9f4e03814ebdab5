// Opens a link to one member, or finds out why it cannot.
import { isIP } from 'node:net';
import { connect, type SecureContext } from 'node:tls';
import { WebSocket } from 'ws';
import type { Member } from '../../sdk/protocol/cluster.js';
import { provenKey } from './credentials.js';
import { NETWORK_ERRORS } from './network-errors.js';
import type { LinkProblem } from './status.js';
import {
  type Connection,
  checkGreeting,
  featuresIn,
  type Greeting,
  greetingHeaders,
  HANDSHAKE_TIMEOUT_MS,
  SOCKET_OPTIONS,
} from './wire.js';

export interface Dial {
  member: Member;
  secureContext: SecureContext;
  greeting: Greeting;
  opened(connection: Connection): void;
  failed(problem: LinkProblem): void;
}

/** Calls `opened` or `failed` once, unless it is cancelled first with the function that it returns. */
export function dial({ member, secureContext, greeting, opened, failed }: Dial): () => void {
  const url = new URL(member.peer);
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const socket = connect({
    host,
    port: Number(url.port || 443),
    servername: isIP(host) ? undefined : host,
    secureContext,
    // No authority signs these certificates. The key is compared below, before a byte is sent.
    rejectUnauthorized: false,
  });
  let settled = false;
  let secured = false;
  const settle = (): boolean => {
    clearTimeout(timer);
    const first = !settled;
    settled = true;
    return first;
  };
  const fail = (problem?: LinkProblem): void => {
    if (!settle()) return;
    socket.destroy();
    if (problem) failed(problem);
  };
  const unreachable = (reason: string): void =>
    fail({ code: 'unreachable', detail: `${url.host}: ${reason}` });
  const broke = ({ code = 'the handshake failed' }: NodeJS.ErrnoException): void => {
    if (secured && (code === 'ECONNRESET' || code === 'EPIPE')) {
      fail({ code: 'key-refused', detail: "it hung up on this replica's key" });
    } else unreachable(NETWORK_ERRORS[code] ?? code);
  };
  const timer = setTimeout(
    unreachable,
    HANDSHAKE_TIMEOUT_MS,
    `no answer in ${HANDSHAKE_TIMEOUT_MS / 1000} s`,
  );

  socket.setNoDelay(true);
  socket.on('error', broke);
  socket.once('secureConnect', () => {
    const key = provenKey(socket);
    if (key !== member.key) {
      const detail = `${url.host} holds ${key ? `the key ${key}` : 'no Ed25519 key'}, not ${member.key}`;
      return fail({ code: 'wrong-key', detail });
    }
    secured = true;
    const webSocket = new WebSocket(`wss://${url.host}/`, {
      ...SOCKET_OPTIONS,
      headers: greetingHeaders(greeting),
      createConnection: () => socket,
      // Masking protects proxies, and none can see inside this TLS. With a mask of zeros, ws skips the work.
      generateMask: (mask) => void mask.fill(0),
    });
    webSocket.on('error', broke);
    webSocket.once('unexpected-response', (_, { headers, statusCode }) => {
      fail(checkGreeting(greeting, headers) ?? { code: 'unreachable', detail: `it answered ${statusCode}` });
    });
    let features: string[] = [];
    webSocket.once('upgrade', ({ headers }) => {
      features = featuresIn(headers);
      const problem = checkGreeting(greeting, headers);
      if (problem) fail(problem);
    });
    webSocket.once('open', () => {
      if (settle()) opened({ webSocket, socket, features });
    });
  });
  return () => fail();
}
