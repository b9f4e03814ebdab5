// A replica sees what is posted to its own gateway, sealed or not. This shows it to a faulty one, from outside the API.
import { subscribe } from 'node:diagnostics_channel';
import type { FastifyRequest } from 'fastify';
import { bodyBytes } from '../api/http/validation.js';

/** For the rest of this process, `overhear` gets each body of POST /v1/requests just before the route does. */
export function tapGateway(overhear: (request: Uint8Array) => void): void {
  subscribe('tracing:fastify.request.handler:start', (event) => {
    const { method, routeOptions, body } = (event as { request: FastifyRequest }).request;
    if (method === 'POST' && routeOptions.url === '/v1/requests') overhear(bodyBytes(body));
  });
}
