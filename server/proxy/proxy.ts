// An HTTP server on loopback that submits through the SDK, so that a client like curl need trust no replica.
import { setTimeout as sleep } from 'node:timers/promises';
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify';
import { openClient } from '../../sdk/client.js';
import { type ClusterFile, PhalanxError } from '../../sdk/index.js';
import { BodyLimits, refuseWith } from '../api/http/body-limits.js';
import { Connections } from '../api/http/connections.js';
import { answerClientError, answerError } from '../api/http/errors.js';
import { Problem } from '../api/http/problems.js';
import { transportOptions } from '../api/http/transport.js';
import { compileValidator } from '../api/http/validation.js';
import { type ApiSettings, apiSettingsSchema } from '../api/settings.js';
import { LOOPBACK } from '../node/addresses.js';
import { refuseWebPages } from './local-only.js';
import { registerRoutes } from './routes.js';
import { type TicketLimits, Tickets } from './tickets.js';

const MIB = 2 ** 20;
const TICKET_LIMITS: TicketLimits = { pendingBytes: 64 * MIB, keptBytes: 128 * MIB };
/** The time to send a request, and the silence after which a connection is closed. */
const CLIENT_TIMEOUT_MS = 120_000;
const DRAIN_POLL_MS = 10;
/** After the drain, the time that clients get to read their last answers. */
const LINGER_MS = 1000;

export interface ProxyOptions {
  cluster: ClusterFile;
  epochId?: string | undefined;
  key?: Uint8Array;
  sealed: boolean;
  padTo?: number;
  port: number;
  waitMs?: number;
  drainMs?: number;
  limits?: Partial<TicketLimits>;
  /** Aborts the start. */
  signal?: AbortSignal;
}

export interface RunningProxy {
  url: string;
  proposer: string;
  /** How many the cluster had at the start. */
  members: number;
  /** Resolves if the cluster is no longer the one that the proxy started with. */
  failure: Promise<PhalanxError>;
  /** Resolves to whether every request that it took has had its outcome. */
  close(): Promise<boolean>;
}

function createServer(settings: ApiSettings, bodies: BodyLimits, isClosing: () => boolean): FastifyInstance {
  const metrics = { refused: (): void => {} };
  const answer = (error: unknown, request: FastifyRequest, reply: FastifyReply): void => {
    const own =
      error instanceof Problem && new Problem(error.code, error.detail.replace('this replica', 'this proxy'));
    answerError({ metrics, bodies }, own || error, request, reply);
  };
  const app: FastifyInstance = Fastify({
    ...(transportOptions(settings) as object),
    logger: { level: 'error', stream: process.stderr },
    requestTimeout: CLIENT_TIMEOUT_MS,
    connectionTimeout: CLIENT_TIMEOUT_MS + settings.waitMs,
    frameworkErrors: answer,
    clientErrorHandler: (error, socket) => answerClientError(metrics, error, socket),
  });
  app.setValidatorCompiler(compileValidator).setErrorHandler(answer).removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, async (request: FastifyRequest, body: Buffer) =>
    bodies.content(request, body),
  );
  const connections = new Connections(app.server, settings, metrics.refused);
  const refusalOf = (request: FastifyRequest): Problem | undefined => {
    if (isClosing()) return new Problem('shutting-down', 'this proxy is stopping');
    const refusal = connections.admit(request) ?? refuseWebPages(request.headers);
    if (refusal || !request.is404) return refusal;
    return new Problem('not-found', 'this proxy serves only POST /v1/requests and GET /v1/commands/{digest}');
  };
  app.addHook('onRequest', (request, reply, done) => {
    const refusal = refusalOf(request);
    if (refusal) reply.header('connection', 'close');
    refuseWith(done, refusal);
  });
  return app;
}

function listenError(cause: unknown, port: number): PhalanxError {
  const { code, message } = cause as NodeJS.ErrnoException;
  const remedy = 'Choose another with --port.';
  return code === 'EADDRINUSE'
    ? new PhalanxError('port-in-use', `port ${port} is in use`, { remedy })
    : new PhalanxError('cannot-listen', `cannot listen on port ${port}: ${message}`, { remedy, cause });
}

export async function startProxy(options: ProxyOptions): Promise<RunningProxy> {
  const { cluster, epochId, key, sealed, padTo, port, waitMs, drainMs, signal } = options;
  // All clients have the one address of loopback.
  const settings = apiSettingsSchema.parse({ addressShare: 1, waitMs, drainMs });
  // A request that has left cannot be taken back, so its outcome is awaited for as long as it takes.
  const timeoutMs = Number.POSITIVE_INFINITY;
  const { client, replicas, proposer } = await openClient({
    cluster,
    epochId,
    key,
    sealed,
    padTo,
    timeoutMs,
    signal,
  });
  if (replicas.cluster.proposers?.includes(client.proposer) === false) {
    // Every request would fail.
    await client.close();
    const message = `only listed keys may propose in this cluster${key ? `, and ${client.proposer} is not one` : ''}`;
    throw new PhalanxError('proposer-not-allowed', message);
  }
  const failure = new Promise<PhalanxError>((resolve) => {
    const closed = (): void => {
      const { failure } = replicas;
      if (failure) resolve(new PhalanxError(failure.code, failure.message, { remedy: failure.remedy }));
    };
    replicas.listeners.add({ received: () => {}, closed });
  });

  let isClosing = false;
  const bodies = new BodyLimits(settings);
  const tickets = new Tickets(proposer, { ...TICKET_LIMITS, ...options.limits });
  const app = createServer(settings, bodies, () => isClosing);
  registerRoutes(app, { replicas, tickets, bodies, isSealing: sealed, waitMs: settings.waitMs });
  const url = await app.listen({ host: LOOPBACK, port }).catch(async (cause: unknown) => {
    await client.close();
    throw listenError(cause, port);
  });

  async function waitUntil(isDone: () => boolean, limitMs: number): Promise<boolean> {
    for (const endMs = performance.now() + limitMs; !isDone() && performance.now() < endMs; )
      await sleep(DRAIN_POLL_MS);
    return isDone();
  }

  async function close(): Promise<boolean> {
    isClosing = true;
    await waitUntil(() => tickets.pending.used + bodies.posts.used === 0, settings.drainMs);
    const isDrained = tickets.pending.used === 0;
    await client.close();
    let isClosed = false;
    const closing = app.close().then(() => {
      isClosed = true;
    });
    // Node closes only the connections that are idle at the moment of the close.
    await waitUntil(() => {
      app.server.closeIdleConnections();
      return isClosed;
    }, LINGER_MS);
    app.server.closeAllConnections();
    await closing;
    return isDrained;
  }
  return { url, proposer: client.proposer, members: replicas.links.length, failure, close };
}
