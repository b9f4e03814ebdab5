// Bounds the memory that request bodies and unread pages hold, with a share for each client address.
import { type Readable, Transform } from 'node:stream';
import type { FastifyReply, FastifyRequest, HookHandlerDoneFunction } from 'fastify';
import { MAX_COMMAND_BYTES } from '../../../sdk/protocol/cluster.js';
import type { ApiSettings } from '../settings.js';
import { type Coding, codingOf, decodeBody, encodedLimit } from './content-coding.js';
import { Problem } from './problems.js';
import { Quota } from './quota.js';

type OnRequest = (request: FastifyRequest, reply: FastifyReply, done: HookHandlerDoneFunction) => void;
type OnSend = (request: FastifyRequest, reply: FastifyReply, payload: unknown, done: () => void) => void;

type PreParsing = (
  request: FastifyRequest,
  reply: FastifyReply,
  payload: Readable,
  done: (error: null, payload: Readable) => void,
) => void;

/** No terms allow more: the largest command, as JSON. */
const LARGEST_BODY_BYTES = 8 * MAX_COMMAND_BYTES;

interface Hooks {
  onRequest: OnRequest;
  preParsing: PreParsing;
  onSend: OnSend;
}

/** A POST that is being read, or waits for its answer. */
interface Post {
  client: string;
  /** The bytes that it is charged for. */
  size: number;
  limit: number;
  coding: Coding | undefined;
}

/** Fastify passes on whatever a hook refuses with, though its types name only Error. */
export const refuseWith = (done: HookHandlerDoneFunction, problem: Problem | undefined): void =>
  done(problem as Error | undefined);

/** Fails once more than so many bytes have come. The socket stays open, for the answer. */
function cutOff(payload: Readable, limit: number): Readable {
  let bytes = 0;
  const counted = new Transform({
    transform(chunk: Buffer, _, done) {
      bytes += chunk.length;
      done(bytes > limit ? Object.assign(new Error('too large'), { statusCode: 413 }) : null, chunk);
    },
  });
  payload.on('error', (error) => counted.destroy(error));
  return payload.pipe(counted.on('error', () => {}));
}

export class BodyLimits {
  readonly posts: Quota;
  readonly bytes: Quota;
  private readonly charged = new WeakMap<FastifyRequest, Post>();

  constructor({ maxPosts, maxBufferedBytes, addressShare: share }: ApiSettings) {
    const code = 'too-many-requests';
    this.posts = new Quota({ limit: maxPosts, share, code, unit: 'unanswered POST requests' });
    this.bytes = new Quota({ limit: maxBufferedBytes, share, code, unit: 'buffered bytes' });
  }

  /**
   * Route options for a POST. It is refused before its body is read, and charged until it is answered. A limit that
   * follows the epoch is a function.
   */
  post(
    limit: number | ((request: FastifyRequest) => number),
    admit?: (request: FastifyRequest) => Problem | undefined,
  ): Hooks & { bodyLimit: number } {
    const limitOf = typeof limit === 'number' ? () => limit : limit;
    return {
      bodyLimit: encodedLimit(typeof limit === 'number' ? limit : LARGEST_BODY_BYTES),
      onRequest: (request, _, done) =>
        refuseWith(done, admit?.(request) ?? this.admitPost(request, limitOf(request))),
      // Fastify's own limit is fixed, and a chunked body has no length to refuse it by.
      preParsing: (request, _, payload, done) => {
        const post = request.raw.headers['transfer-encoding'] ? this.charged.get(request) : undefined;
        done(null, post ? cutOff(payload, encodedLimit(post.limit)) : payload);
      },
      // Unlike the response's events, this runs even when the client has gone.
      onSend: (request, _reply, _payload, done) => {
        const charge = this.charged.get(request);
        if (charge && this.charged.delete(request)) {
          this.posts.release(charge.client);
          this.bytes.release(charge.client, charge.size);
        }
        done();
      },
    };
  }

  isCompressed(request: FastifyRequest): boolean {
    return this.charged.get(request)?.coding !== undefined;
  }

  /** The content of a body that has been read. A compressed body is charged for its content from here on. */
  content(request: FastifyRequest, body: Buffer): Buffer {
    const post = this.charged.get(request);
    if (!post) return body;
    const { client, limit, coding } = post;
    if (!coding && body.length > limit) throw this.tooLarge(request);
    if (!coding) return body;
    const content = decodeBody(body, coding, limit);
    if (content instanceof Problem) throw content;
    this.bytes.release(client, post.size);
    post.size = 0;
    const refusal = this.bytes.take(client, content.length);
    if (refusal) throw refusal;
    post.size = content.length;
    return content;
  }

  tooLarge(request: FastifyRequest): Problem {
    const limit = this.charged.get(request)?.limit ?? request.routeOptions.bodyLimit;
    return new Problem('too-large', `the body passes the limit of ${limit} bytes`);
  }

  /** Route options for a large answer. It is charged until the client has read it. */
  readonly page: { preHandler: OnRequest; onSend: OnSend } = {
    // Not sooner, as the request may have waited in a queue behind other pages.
    preHandler: (request, _, done) => refuseWith(done, this.bytes.check(request.ip)),
    onSend: (request, reply, payload, done) => {
      this.chargeUntilRead(request, reply, payload);
      done();
    },
  };

  chargeUntilRead(request: FastifyRequest, reply: FastifyReply, payload: unknown): void {
    const { ip, socket } = request;
    if (typeof payload !== 'string' || socket.destroyed) return;
    const size = payload.length;
    const release = (): void => {
      reply.raw.off('finish', release);
      socket.off('close', release);
      this.bytes.release(ip, size);
    };
    this.bytes.charge(ip, size);
    reply.raw.on('finish', release);
    // A pipelined response that still waits for the socket gets no event when the socket closes.
    socket.setMaxListeners?.(0).on('close', release);
  }

  private admitPost(request: FastifyRequest, bodyLimit: number): Problem | undefined {
    const { headers } = request.raw;
    // Without a type, Fastify hands over the bytes as they are, and never refuses a malformed one.
    headers['content-type'] = undefined;
    const size = headers['transfer-encoding'] ? bodyLimit : Number(headers['content-length'] ?? 0);
    const coding = codingOf(headers);
    if (coding instanceof Problem) return coding;
    if (coding && size === 0)
      return new Problem('malformed', `the body is empty, which is not valid ${coding}`);
    if (size > (coding ? encodedLimit(bodyLimit) : bodyLimit))
      return new Problem('too-large', `the body has ${size} bytes, and the limit is ${bodyLimit}`);
    const client = request.ip;
    const refusal = this.posts.check(client) ?? this.bytes.check(client, size);
    if (refusal) return refusal;
    this.posts.charge(client, 1);
    this.bytes.charge(client, size);
    this.charged.set(request, { client, size, limit: bodyLimit, coding });
    return undefined;
  }
}
