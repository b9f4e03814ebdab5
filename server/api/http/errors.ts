// Turns whatever goes wrong with a request, in a route, in Fastify or in the HTTP parser, into a problem.

import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { FastifyError, FastifyReply, FastifyRequest, HTTPMethods } from 'fastify';
import { FormatError } from '../../../sdk/protocol/errors.js';
import { DamageError } from '../../context/damage.js';
import { PrunedError } from '../../storage/floor.js';
import type { Metrics } from '../metrics.js';
import type { BodyLimits } from './body-limits.js';
import { ACCEPTED_CODINGS } from './content-coding.js';
import { PROBLEM_TYPE, Problem, sendProblem } from './problems.js';

type Refusals = Pick<Metrics, 'refused'>;

/** A detail may quote the request, which may be long. */
const MAX_DETAIL_CHARACTERS = 400;

const shorten = (text: string): string =>
  text.length > MAX_DETAIL_CHARACTERS ? `${text.slice(0, MAX_DETAIL_CHARACTERS)}…` : text;

function problemOf(error: unknown, request: FastifyRequest): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof PrunedError) return Problem.pruned(error.message, error.oldest);
  if (error instanceof DamageError) return new Problem('damaged', `${error.message}; ask another replica`);
  const { statusCode = 500, message = '' } = (error ?? {}) as Partial<FastifyError>;
  if (statusCode < 500) return new Problem('malformed', shorten(message));
  request.log.error({ err: error, route: request.routeOptions.url }, 'a request failed');
  const what = error instanceof FormatError ? 'could not decode what it has stored' : 'failed';
  return new Problem('internal-error', `the replica ${what}; its log has the cause`);
}

export function answerError(
  { metrics, bodies }: { metrics: Refusals; bodies: BodyLimits },
  error: unknown,
  request: FastifyRequest,
  reply: FastifyReply,
): void {
  const isTooLarge = (error as Partial<FastifyError> | undefined)?.statusCode === 413;
  const problem = isTooLarge ? bodies.tooLarge(request) : problemOf(error, request);
  if (problem.status === 415) reply.header('accept-encoding', ACCEPTED_CODINGS);
  // A probe that finds the replica unready was not refused anything.
  if (request.routeOptions.url !== '/readyz') metrics.refused(problem.code);
  sendProblem(reply, problem);
}

export function refuseUnknownRoute({ method, url, server }: FastifyRequest, reply: FastifyReply): never {
  const [path = ''] = url.split('?');
  const methods: HTTPMethods[] = ['GET', 'HEAD', 'POST'];
  const allowed = methods.filter(
    (other) => other !== method && server.findRoute({ method: other, url: path }),
  );
  if (allowed.length === 0) {
    throw new Problem('not-found', `there is no route ${shorten(path)}; /openapi.json lists them`);
  }
  reply.header('allow', allowed.join(', '));
  throw new Problem('method-not-allowed', `this route takes ${allowed.join(' or ')}, not ${method}`);
}

/** For bytes that never became a request. */
export function answerClientError(metrics: Refusals, error: { code: string }, socket: Socket): void {
  const problem = parserProblem(error.code);
  if (problem && socket.writable) {
    metrics.refused(problem.code);
    const body = JSON.stringify(problem);
    socket.write(
      `HTTP/1.1 ${problem.status} ${STATUS_CODES[problem.status]}\r\nconnection: close\r\n` +
        `content-type: ${PROBLEM_TYPE}\r\ncontent-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`,
    );
  }
  socket.destroy();
}

function parserProblem(code: string | undefined): Problem | undefined {
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT')
    return new Problem('request-timeout', 'the request came too slowly');
  if (code === 'HPE_HEADER_OVERFLOW')
    return new Problem('headers-too-large', 'the URL and headers are too long');
  return code?.startsWith('HPE_') ? new Problem('malformed', `not valid HTTP/1.1 (${code})`) : undefined;
}
