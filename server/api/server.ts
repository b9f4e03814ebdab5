// The HTTP and WebSocket API of one replica.

import websocket from '@fastify/websocket';
import Fastify, {
  type FastifyBaseLogger,
  type FastifyInstance,
  type FastifyRequest,
  LogController,
} from 'fastify';
import type { ApiContext, ApiOptions } from './context.js';
import { BodyLimits } from './http/body-limits.js';
import { answerClientError, answerError } from './http/errors.js';
import { registerGuards } from './http/guards.js';
import { serveLocalhostAsOne } from './http/localhost.js';
import { Quota } from './http/quota.js';
import { transportOptions } from './http/transport.js';
import { compileValidator } from './http/validation.js';
import { Metrics } from './metrics.js';
import { registerOpenApi } from './openapi.js';
import { registerOperations } from './operations.js';
import { registerAudit } from './read/audit.js';
import { CommitWatcher } from './read/commit-watcher.js';
import { registerCommitments } from './read/commitments.js';
import { registerEpochs } from './read/epochs.js';
import { registerExplanation } from './read/explanation.js';
import { registerExplorer } from './read/explorer.js';
import { registerSnapshots } from './read/snapshots.js';
import { registerSubscribe } from './read/subscribe.js';
import { paceOf } from './scheduling/pace.js';
import { createQueues } from './scheduling/queues.js';
import { clientOf, registerScheduling } from './scheduling/register.js';
import { RightOfWay } from './scheduling/right-of-way.js';
import { registerClientSocket } from './socket/route.js';
import { registerCommands } from './write/commands.js';
import { Outbox } from './write/outbox.js';
import { registerOutcome } from './write/outcome.js';
import { registerPlans } from './write/plans.js';
import { registerQuery } from './write/query.js';
import { registerRequests } from './write/requests.js';
import { checkSealedOnly } from './write/sealed-only.js';
import { widest } from './write/standing.js';
import { Waits } from './write/waits.js';

/** Room in a WebSocket frame beside the largest command. */
const FRAME_OVERHEAD_BYTES = 1024;
/** Room for a full frame of reservations, whose size does not follow that of commands. */
const LEAST_FRAME_BYTES = 4096;
/** The time to send a request, and the silence after which an HTTP connection is closed. */
const CLIENT_TIMEOUT_MS = 120_000;

function createContext(options: ApiOptions): ApiContext {
  const { service, settings } = options;
  const metrics = new Metrics(options);
  const subscriptions = new Quota({
    limit: settings.maxSubscriptions,
    share: settings.addressShare,
    code: 'too-many-subscriptions',
    unit: 'subscriptions',
  });
  metrics.gauge('phalanx_api_subscriptions', 'Open subscriptions.', () => subscriptions.used);
  const queues = createQueues(service);
  return {
    ...options,
    history: service,
    metrics,
    subscriptions,
    bodies: new BodyLimits(settings),
    queues,
    rightOfWay: new RightOfWay(service, paceOf(service)),
    watcher: new CommitWatcher(service, queues.reads),
  };
}

/** The caller listens and closes. Close it before the service stops, so that waiting clients are answered. */
export async function createApi(options: ApiOptions): Promise<FastifyInstance> {
  const { service, settings } = options;
  checkSealedOnly(options);
  const transport = transportOptions(settings);
  const context = createContext(options);
  const { metrics } = context;
  const app: FastifyInstance = Fastify({
    // Routes are the same over HTTPS, so one type serves both.
    ...(transport as object),
    loggerInstance: options.logger as FastifyBaseLogger,
    // It limits hooks too, and would cut a drain short after 10 s.
    pluginTimeout: 0,
    logController: new LogController({ disableRequestLogging: true }),
    childLoggerFactory: (logger) => logger,
    trustProxy: settings.trustedProxies.length > 0 && settings.trustedProxies,
    requestTimeout: CLIENT_TIMEOUT_MS,
    connectionTimeout: CLIENT_TIMEOUT_MS + settings.waitMs,
    return503OnClosing: false,
    frameworkErrors: (error, request, reply) => answerError(context, error, request, reply),
    clientErrorHandler: (error, socket) => answerClientError(metrics, error, socket),
  });
  app.setValidatorCompiler(compileValidator);
  // The compiler checks each answer against its schema's type, and the tests against the schema itself.
  app.setSerializerCompiler(() => (answer) => JSON.stringify(answer));
  app.setErrorHandler((error, request, reply) => answerError(context, error, request, reply));
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, async (request: FastifyRequest, body: Buffer) => {
    // A few bytes can take as long to decode as the largest body.
    if (context.bodies.isCompressed(request)) await context.queues.reads.turnOf(clientOf(request));
    return context.bodies.content(request, body);
  });

  // Added first, so that it runs before the WebSocket plugin closes its sockets.
  app.addHook('preClose', async () => drain());
  app.addHook('onClose', async () => metrics.close());
  const maxPayload = (): number =>
    Math.max(LEAST_FRAME_BYTES, widest(service, (limits) => limits.commandBytes) + FRAME_OVERHEAD_BYTES);
  await app.register(websocket, {
    options: { maxPayload: maxPayload() },
    errorHandler(error, socket, request) {
      // A client's bad frame has a code, and is not the operator's concern.
      request.log['code' in error ? 'debug' : 'error']({ err: error }, 'a WebSocket failed');
      socket.terminate();
    },
  });
  // A socket keeps the limit that it was opened with. A larger frame closes it, and its client connects again.
  service.on('epochs', () => {
    app.websocketServer.options.maxPayload = maxPayload();
  });
  const drain = await registerGuards(app, context);
  serveLocalhostAsOne(app);
  registerScheduling(app, context.queues);
  await registerOpenApi(app);

  const waits = new Waits(service, context.watcher);
  const outbox = new Outbox(context, (digest) => waits.wake(digest));
  app.addHook('onClose', async () => {
    outbox.close();
    waits.close();
  });
  registerRequests(app, context, outbox, waits);
  registerCommands(app, context, waits);
  registerOutcome(app, context, outbox);
  registerCommitments(app, context);
  registerSubscribe(app, context);
  registerClientSocket(app, context);
  registerQuery(app, context);
  registerAudit(app, context);
  registerExplanation(app, context);
  registerEpochs(app, context);
  registerSnapshots(app, context);
  registerPlans(app, context);
  registerOperations(app, context);
  registerExplorer(app, context);
  return app;
}
