// The portable twin of transport.ts.
import { type Download, MAX_FRAME_BYTES, type Socket, type SocketEvents } from './types.js';

export function openSocket(url: URL, events: SocketEvents): Socket {
  const socket = new WebSocket(url);
  socket.binaryType = 'arraybuffer';
  socket.onopen = events.opened;
  // A text frame or one that is too long is handed on as no bytes, which no decoder accepts.
  socket.onmessage = ({ data }) =>
    events.received(
      new Uint8Array(typeof data === 'string' || data.byteLength > MAX_FRAME_BYTES ? [] : data),
    );
  socket.onclose = ({ reason }) => events.closed(reason || 'the connection failed or closed');
  return {
    get bufferedBytes() {
      return socket.bufferedAmount;
    },
    send: (frame) => socket.send(frame as Uint8Array<ArrayBuffer>),
    destroy() {
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.close();
    },
  };
}

/** Not every browser can iterate over a stream. */
async function* chunksOf(response: Response): AsyncIterable<Uint8Array> {
  const reader = response.body?.getReader();
  for (let next = await reader?.read(); next?.value; next = await reader?.read()) yield next.value;
}

export async function download(url: URL, signal: AbortSignal): Promise<Download> {
  const response = await fetch(url, { signal });
  return { status: response.status, body: chunksOf(response) };
}

export const defer = (task: () => void): void => queueMicrotask(task);
