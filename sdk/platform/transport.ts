// Sockets and HTTP in Node. The "browser" field of package.json swaps this file for transport.browser.ts.
import { get as getPlain } from 'node:http';
import { get as getSecure } from 'node:https';
import { WebSocket } from 'ws';
import { type Download, MAX_FRAME_BYTES, type Socket, type SocketEvents } from './types.js';

// `ws` rather than undici's WebSocket, which takes twice the CPU to send a frame of 26 kB.
export function openSocket(url: URL, events: SocketEvents): Socket {
  const socket = new WebSocket(url, {
    perMessageDeflate: false,
    maxPayload: MAX_FRAME_BYTES,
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

/** Neither undici nor `fetch`: loading either installs the dispatcher that the host program's `fetch` then uses. */
export function download(url: URL, signal: AbortSignal): Promise<Download> {
  const get = url.protocol === 'https:' ? getSecure : getPlain;
  return new Promise((resolve, reject) => {
    get(url, { signal, headers: { connection: 'close' } }, (body) =>
      resolve({ status: body.statusCode ?? 0, body }),
    ).on('error', reject);
  });
}

/** Runs a task once all input that is waiting now has been handled. */
export const defer = (task: () => void): void => void setImmediate(task);
