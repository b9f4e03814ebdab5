// POST /v1/query: a read-only question to the application, answered by this replica alone.
import * as z from 'zod';
import type { ApiContext } from '../context.js';
import { Problem, problems } from '../http/problems.js';
import { bodyBytes, type Routes, rawBody } from '../http/validation.js';
import { bytesJson, bytesSchema, encodingField } from '../read/bytes-json.js';
import { whyNoMember, whyRebuilding } from './standing.js';

const schema = {
  summary: 'Ask the application',
  description: 'The body, of any content type, is the query. Nothing is ordered, and one replica is trusted.',
  tags: ['order'],
  consumes: ['*/*'],
  querystring: z.object({ encoding: encodingField }),
  body: rawBody,
  response: {
    200: z
      .object({ position: z.int(), result: bytesSchema, refused: z.boolean() })
      .describe('The answer from the state after `position`.'),
    ...problems(400, 404, 413, 415, 429, 503),
  },
};

export function registerQuery(app: Routes, { service, runner, bodies }: ApiContext): void {
  const post = bodies.post(
    () => service.cluster.limits.requestBytes,
    () => whyNoMember(service),
  );
  // A short query can have a long answer.
  const onSend = [post.onSend, bodies.page.onSend];
  app.post('/v1/query', { schema, config: { queue: 'queries' }, ...post, onSend }, (request) => {
    const application = runner();
    if (!application) throw new Problem('no-queries', "this cluster's application answers no queries");
    const problem = whyRebuilding(service);
    if (problem) throw problem;
    const { position } = service;
    const { value, refused } = application.query(bodyBytes(request.body));
    return { position, result: bytesJson(value, request.query.encoding), refused };
  });
}
