// WS /v1/subscribe: the order as JSON text frames.
import * as z from 'zod';
import type { ReadContext } from '../context.js';
import { refuseWith } from '../http/body-limits.js';
import { Problem, problems } from '../http/problems.js';
import { SocketMemory } from '../http/socket-memory.js';
import { type Routes, urlInteger } from '../http/validation.js';
import { clientOf } from '../scheduling/register.js';
import { encodingField } from './bytes-json.js';
import { commitmentSchema } from './commitment-json.js';
import { CLOSE_PRUNED, Feed } from './feed.js';

const querystring = z.object({
  from: urlInteger(1).optional().describe('Without it, only new commitments are sent.'),
  encoding: encodingField,
});

const frameSchema = z.union([
  commitmentSchema.extend({ type: z.literal('commitment') }),
  z.object({ type: z.literal('heartbeat'), position: z.int() }),
]);

export function registerSubscribe(app: Routes, context: ReadContext): void {
  const { history, settings, subscriptions } = context;
  const feed = new Feed(history, context.queues, settings.heartbeatMs);
  app.addHook('onClose', async () => feed.close());

  app.route({
    method: 'GET',
    url: '/v1/subscribe',
    config: { queue: 'intake' },
    schema: {
      summary: 'Follow the order over a WebSocket',
      tags: ['order'],
      querystring,
      response: {
        101: frameSchema.describe(
          `A WebSocket, on which each text frame is one of these. If the next position is pruned, it closes with code ${CLOSE_PRUNED} and the reason {"code":"pruned","oldest":N}.`,
        ),
        ...problems(400, 403, 426, 429),
      },
    },
    // Before the upgrade, so that a refusal is an ordinary HTTP answer.
    preHandler({ ws, ip, socket }, _, done) {
      const refusal = ws ? subscriptions.take(ip) : undefined;
      if (ws && !refusal) socket.once('close', () => subscriptions.release(ip));
      refuseWith(done, refusal);
    },
    handler() {
      throw new Problem('upgrade-required', 'this route is a WebSocket; GET /v1/commitments serves pages');
    },
    wsHandler(socket, request) {
      const { from, encoding } = request.query as z.output<typeof querystring>;
      feed.add(
        clientOf(request),
        socket,
        new SocketMemory(context, socket, request.socket, request.ip),
        from,
        encoding,
      );
    },
  });
}
