import { download } from './platform/transport.js';
import { Writer } from './protocol/codec.js';

/** The body of a GET that gives 200. `what` names it in the error for one that is too long. */
export async function fetchDocument(
  url: URL,
  signal: AbortSignal,
  maxBytes: number,
  what: string,
): Promise<Uint8Array> {
  const { status, body } = await download(url, signal);
  const document = new Writer();
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > maxBytes) throw new Error(`the answer is too long for ${what}`);
    document.raw(chunk);
  }
  if (status !== 200) throw new Error(`the answer has status ${status}`);
  return document.finish();
}
