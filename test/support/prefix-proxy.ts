import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { onTestFinished } from 'vitest';

/** Serves `url` under `prefix` as long as the running test, and returns the URL with the prefix. */
export async function prefixProxy(url, prefix, forward = (headers) => headers) {
  const server = createServer((asked, reply) => {
    if (!asked.url.startsWith(`${prefix}/`)) return reply.writeHead(404).end();
    const options = { method: asked.method, headers: forward(asked.headers), agent: false };
    const passed = request(url + asked.url.slice(prefix.length), options, (answer) =>
      answer.pipe(reply.writeHead(answer.statusCode, answer.headers)),
    );
    asked.pipe(passed.on('error', () => reply.destroy()));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}${prefix}`;
}
