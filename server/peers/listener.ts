// The peer port. Only the holder of a member's key gets as far as HTTP.
import { once } from 'node:events';
import { createServer as createHttpServer, type IncomingMessage } from 'node:http';
import { createServer } from 'node:net';
import { createServer as createTlsServer, type SecureContextOptions, type TLSSocket } from 'node:tls';
import { WebSocketServer } from 'ws';
import type { Hex } from '../../sdk/protocol/bytes.js';
import { provenKey } from './credentials.js';
import { Gate } from './gate.js';
import type { LinkProblem } from './status.js';
import {
  type Connection,
  checkGreeting,
  featuresIn,
  type Greeting,
  greetingHeaders,
  SOCKET_OPTIONS,
} from './wire.js';

export interface ListenerOptions {
  host: string;
  port: number;
  credentials: SecureContextOptions;
  greeting: Greeting;
  /** The other members, by key. */
  peers: ReadonlyMap<Hex, number>;
  opened(peer: number, connection: Connection): void;
  refused(peer: number, problem: LinkProblem): void;
}

export interface PeerPort {
  /** For later handshakes. Those under way are ended. */
  useCredentials(credentials: SecureContextOptions): void;
  /** Links that are up stay up. */
  close(): void;
}

/** Resolves once the port is open. */
export async function listenForPeers(options: ListenerOptions): Promise<PeerPort> {
  const { credentials, greeting, peers } = options;
  const gate = new Gate();
  const members = new WeakMap<object, number>();
  const headerLines = Object.entries(greetingHeaders(greeting)).map(([name, value]) => `${name}: ${value}`);

  const webSockets = new WebSocketServer({ ...SOCKET_OPTIONS, noServer: true, clientTracking: false });
  webSockets.on('headers', (headers) => headers.push(...headerLines));

  const http = createHttpServer((request) => request.socket.destroy());
  http.on('upgrade', (request: IncomingMessage, socket: TLSSocket, head: Buffer) => {
    const peer = members.get(socket);
    if (peer === undefined) return void socket.destroy();
    const problem = checkGreeting(greeting, request.headers);
    if (problem) {
      socket.end(['HTTP/1.1 409 Conflict', ...headerLines, 'content-length: 0', '', ''].join('\r\n'));
      socket.resume();
      return options.refused(peer, problem);
    }
    webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      gate.pass(socket);
      options.opened(peer, { webSocket, socket, features: featuresIn(request.headers) });
    });
  });

  const tls = createTlsServer({ ...credentials, requestCert: true, rejectUnauthorized: false }, (socket) => {
    socket.on('error', () => socket.destroy());
    const peer = peers.get(provenKey(socket) ?? '');
    if (peer === undefined) return void socket.destroy();
    members.set(socket, peer);
    http.emit('connection', socket);
  });
  tls.on('tlsClientError', (_, socket) => socket.destroy());

  const server = createServer({ noDelay: true }, (socket) => {
    socket.on('error', () => socket.destroy());
    if (gate.admit(socket)) tls.emit('connection', socket);
    else socket.destroy();
  });
  await once(server.listen(options.port, options.host), 'listening');
  // A failed accept, as when file descriptors run out, loses that one connection.
  server.on('error', () => {});
  return {
    useCredentials(next) {
      tls.setSecureContext(next);
      // The other end of a handshake that is under way would take this replica for its old key.
      gate.close();
    },
    close() {
      server.close();
      gate.close();
    },
  };
}
