// What every request passes before its route, and how the API drains when it closes.
import { setTimeout as sleep } from 'node:timers/promises';
import cors from '@fastify/cors';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import { Allowance } from '../../context/allowance.js';
import type { ApiContext } from '../context.js';
import { refuseWith } from './body-limits.js';
import { Connections } from './connections.js';
import { refuseUnknownRoute } from './errors.js';
import { Problem } from './problems.js';

const DRAIN_POLL_MS = 10;
/** After the drain, the time that clients get to read their last answers. */
const LINGER_MS = 1000;
const GOING_AWAY = 1001;
/** Each ping is answered, so a client that sends them and reads nothing would fill memory. */
const MAX_UNREAD_PONGS = 1000;
const PINGS_A_SECOND = 100;

/** Browsers send WebSockets and simple POSTs without asking first, so CORS headers alone would not stop them. */
function checkOrigin(request: FastifyRequest, allowed: readonly string[]): Problem | undefined {
  const { origin } = request.headers;
  if (origin === undefined || allowed.includes('*') || allowed.includes(origin)) return undefined;
  if (URL.canParse(origin) && new URL(origin).host === request.host) return undefined;
  return new Problem('origin-not-allowed', "the page's origin is not in this replica's corsOrigins");
}

/** Call after the WebSocket plugin, which marks upgrades, and before any route. */
export async function registerGuards(
  app: FastifyInstance,
  context: ApiContext,
): Promise<() => Promise<void>> {
  const { settings, metrics, bodies, watcher, service } = context;
  const { corsOrigins } = settings;
  const connections = new Connections(app.server, settings, (code) => metrics.refused(code));
  metrics.gauge('phalanx_api_connections', 'Open connections to the API.', () => connections.quota.used);
  let closing = false;
  let failed = false;
  service.once('failed', () => {
    failed = true;
  });

  await app.register(cors, {
    origin: corsOrigins.includes('*') ? '*' : corsOrigins,
    methods: ['GET', 'POST'],
    exposedHeaders: 'location, retry-after',
    maxAge: 600,
    strictPreflight: false,
  });

  app.addHook('onRequest', (request, reply, done) => {
    const stopping = closing && request.url !== '/healthz';
    const refusal = stopping
      ? new Problem('shutting-down', 'this replica is stopping')
      : connections.admit(request);
    if (refusal) reply.header('connection', 'close');
    // Fastify's own not-found handler would run only after the body was read.
    else if (request.is404) refuseUnknownRoute(request, reply);
    refuseWith(done, refusal ?? checkOrigin(request, corsOrigins));
  });

  app.websocketServer.on('connection', (socket) => {
    let unread = 0;
    const pings = new Allowance(PINGS_A_SECOND / 1000, PINGS_A_SECOND);
    socket.on('ping', () => {
      pings.spend(1, performance.now());
      unread = socket.bufferedAmount > 0 ? unread + 1 : 0;
      if (unread > MAX_UNREAD_PONGS || pings.balance(performance.now()) < 0) socket.terminate();
    });
  });

  let sweep: NodeJS.Timeout | undefined;
  let cutOff: NodeJS.Timeout | undefined;
  app.addHook('onClose', async () => {
    clearInterval(sweep);
    clearTimeout(cutOff);
  });

  return async function drain(): Promise<void> {
    closing = true;
    const endMs = performance.now() + settings.drainMs;
    while (bodies.posts.used > 0 && !failed && performance.now() < endMs) await sleep(DRAIN_POLL_MS);
    watcher.close();
    for (const socket of app.websocketServer.clients) socket.close(GOING_AWAY, 'this replica is stopping');
    if (!app.server.listening) return;
    // Node closes only the connections that are idle at the moment of the close.
    sweep = setInterval(() => app.server.closeIdleConnections(), DRAIN_POLL_MS);
    cutOff = setTimeout(() => connections.destroyAll(), LINGER_MS);
  };
}
