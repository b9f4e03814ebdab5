// Sockets and HTTP in Node. The "browser" field of package.json swaps this file for transport.browser.ts.
import { WebSocket } from 'ws';
import { type Download, MAX_FRAME_BYTES, type Socket, type SocketEvents } from './types.js';

const LOOPBACK = /^(localhost|127\.\d+\.\d+\.\d+|\[::1\])$/;

// `ws` rather than undici's WebSocket, which takes twice the CPU to send a frame of 26 kB, and four times that
// of `ws` with a zero mask. A mask only protects proxies that read the stream (RFC 6455, section 10.3). Under
// TLS or on loopback there are none, so there it is zero, and `ws` skips the copy and the work at both ends.
export function openSocket(url: URL, events: SocketEvents): Socket {
  const unseen = url.protocol === 'wss:' || LOOPBACK.test(url.hostname);
  const socket = new WebSocket(url, {
    perMessageDeflate: false,
    maxPayload: MAX_FRAME_BYTES,
    generateMask: unseen ? (mask) => void mask.fill(0) : undefined,
  });
  let failure: string | undefined;
  socket.on('open', events.opened);
  socket.on('message', (frame) => events.received(frame as Uint8Array));
  socket.on('error', (error: NodeJS.ErrnoException) => {
    failure = error.message || error.code;
  });
  socket.on('close', (_, reason) => events.closed(failure ?? (String(reason) || 'the connection closed')));
  return {
    get bufferedBytes() {
      return socket.bufferedAmount;
    },
    send: (frame) => socket.send(frame),
    destroy() {
      for (const event of ['open', 'message', 'close']) socket.removeAllListeners(event);
      socket.terminate();
    },
  };
}

export async function download(url: URL, signal: AbortSignal): Promise<Download> {
  // Loaded late, because it is large and only a client that is given a URL needs it.
  const { request } = await import('undici');
  const { statusCode, body } = await request(url, { signal, reset: true });
  return { status: statusCode, body };
}

/** Runs a task once all input that is waiting now has been handled. */
export const defer = (task: () => void): void => void setImmediate(task);
