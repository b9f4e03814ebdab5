// The HTTP and WebSocket API of one replica.
import websocket from '@fastify/websocket';
import Fastify, { type FastifyBaseLogger, type FastifyInstance } from 'fastify';
import type { ApiContext, ApiOptions } from './context.js';
import { Metrics } from './metrics.js';
import { Quota } from './quota.js';
import { readStatus } from './status.js';

/** Room in a WebSocket frame beside the largest command. */
const FRAME_OVERHEAD_BYTES = 1024;

/** The caller listens and closes. Close it before the service stops, so that waiting clients are answered. */
export async function createApi(options: ApiOptions): Promise<FastifyInstance> {
  const { service, settings } = options;
  const context: ApiContext = {
    ...options,
    metrics: new Metrics(options),
    subscriptions: new Quota({
      limit: settings.maxSubscriptions,
      share: settings.addressShare,
      code: 'too-many-subscriptions',
      unit: 'subscriptions',
    }),
  };
  const app = Fastify({ loggerInstance: options.logger as FastifyBaseLogger, disableRequestLogging: true });
  await app.register(websocket, {
    options: { maxPayload: service.cluster.limits.commandBytes + FRAME_OVERHEAD_BYTES },
  });
  app.get('/healthz', () => ({ status: 'alive' }));
  app.get('/readyz', (_, reply) => reply.code(readStatus(context).ready ? 200 : 503).send({}));
  app.get('/v1/status', () => readStatus(context));
  app.get('/v1/cluster', () => service.cluster);

  // Each group of routes is one line here: registerSomething(app, context).

  return app;
}
