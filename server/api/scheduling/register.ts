// Puts the API's sockets and routes under the queues.
import type { Server, Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { refuseWith } from '../http/body-limits.js';
import { Problem } from '../http/problems.js';
import type { Client, FairQueue } from './fair-queue.js';
import { MeteredSocket, wideBuffers } from './metered-socket.js';
import { BULK_BYTES, type Queues } from './queues.js';

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Where the route's handler runs. Without one it is `reads`, which is safe for any. */
    queue?: keyof Queues;
  }
}

/** Pipelined requests of one connection that wait in a queue. */
const MAX_WAITING_REQUESTS = 256;
const HELLO_TIMEOUT_MS = 15_000;

export const clientOf = ({ ip, socket }: FastifyRequest): Client => ({ address: ip, connection: socket });

const clientAt = (socket: Socket): Client => ({ address: socket.remoteAddress ?? '', connection: socket });

export const noTimeFor = (what: keyof Queues): Problem =>
  new Problem('too-many-requests', `this replica has no more time for ${what} just now`);

/** A handshake costs as much as dozens of requests, and TLS does it when it is given the client's hello. */
function queueHandshakes(server: Server, queue: FairQueue): void {
  const [beginTls] = server.listeners('connection') as [(this: Server, socket: Socket) => void];
  server.off('connection', beginTls).on('connection', (socket) => {
    const timer = setTimeout(() => socket.destroy(), HELLO_TIMEOUT_MS);
    socket.on('error', () => socket.destroy()).once('close', () => clearTimeout(timer));
    socket.once('readable', () =>
      queue.push(clientAt(socket), () => {
        clearTimeout(timer);
        if (socket.readableLength === 0) socket.destroy();
        if (!socket.destroyed) beginTls.call(server, socket);
      }),
    );
  });
}

/** Call after the WebSocket plugin, and before any route. */
export function registerScheduling(app: FastifyInstance, queues: Queues): void {
  const server: Server = app.server;
  const meters = new WeakMap<object, MeteredSocket>();
  const isTls = server instanceof TlsServer;
  if (isTls) queueHandshakes(server, queues.intake);
  server.on(isTls ? 'secureConnection' : 'connection', (socket: Socket) =>
    meters.set(socket, new MeteredSocket(socket, queues.intake, clientAt(socket))),
  );

  const wide = wideBuffers();
  const upgrades = new WeakMap<object, Client>();
  app.websocketServer.on('connection', (_, { socket }) =>
    meters.get(socket)?.upgraded(upgrades.get(socket) ?? clientAt(socket), wide),
  );

  const waiting = new WeakMap<object, number>();
  app.addHook('preValidation', (request, _, done) => {
    const { body, socket } = request;
    if (request.ws) upgrades.set(socket, clientOf(request));
    const { queue: named = 'reads' } = request.routeOptions.config;
    const name =
      named === 'intake' && body instanceof Uint8Array && body.length > BULK_BYTES ? 'reads' : named;
    // It came in a job of that queue.
    if (name === 'intake') return done();
    const count = waiting.get(socket) ?? 0;
    if (count >= MAX_WAITING_REQUESTS || queues[name].isOverdrawn) return refuseWith(done, noTimeFor(name));
    waiting.set(socket, count + 1);
    queues[name].push(clientOf(request), (isLate) => {
      waiting.set(socket, (waiting.get(socket) ?? 1) - 1);
      refuseWith(done, isLate ? noTimeFor(name) : undefined);
    });
  });
}
