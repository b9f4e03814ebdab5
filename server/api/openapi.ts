// /openapi.json, made from the schemas that check the routes.
import swagger from '@fastify/swagger';
import type { FastifyInstance } from 'fastify';
import { jsonSchemaTransform, jsonSchemaTransformObject } from 'fastify-type-provider-zod';

/** Call before the routes that it should describe. */
export async function registerOpenApi(app: FastifyInstance): Promise<void> {
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: {
        title: 'Phalanx',
        description: 'The API of one replica. Keys, digests and hashes are hex.',
        version: '1',
      },
      components: { securitySchemes: { gatewayToken: { type: 'http', scheme: 'bearer' } } },
    },
    hideUntagged: true,
    transform: jsonSchemaTransform,
    transformObject: jsonSchemaTransformObject,
  });
  let document: string | undefined;
  app.get('/openapi.json', (_, reply) => {
    // The server is relative to this document, so that the paths hold under a proxy's prefix.
    document ??= JSON.stringify({ ...app.swagger(), servers: [{ url: '.' }] });
    reply.type('application/json').send(document);
  });
}
