// Builds the page and serves it. Without --cluster, it also runs a local cluster with the order book.
//   node examples/order-book/serve.js [--port 7300] [--cluster FILE | --dir FOLDER] [-- FLAGS OF phalanx dev]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';

const beside = (name) => fileURLToPath(new URL(name, import.meta.url));

async function main() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      port: { type: 'string', default: '7300' },
      cluster: { type: 'string' },
      dir: { type: 'string', default: '.phalanx-order-book' },
    },
  });
  if (values.cluster) await readFile(values.cluster);
  const bundle = await build({
    entryPoints: [beside('page.js')],
    bundle: true,
    format: 'esm',
    minify: true,
    write: false,
  });
  const routes = new Map([
    ['/', ['text/html', () => readFile(beside('index.html'))]],
    ['/style.css', ['text/css', () => readFile(beside('style.css'))]],
    ['/page.js', ['text/javascript', async () => bundle.outputFiles[0].contents]],
    [
      '/cluster.json',
      ['application/json', () => readFile(values.cluster ?? join(values.dir, 'cluster.json'))],
    ],
  ]);
  const server = createServer(async (request, response) => {
    const [type, read] = routes.get(request.url.split('?')[0]) ?? [];
    const body = await read?.().catch(() => undefined);
    if (body) response.writeHead(200, { 'content-type': type, 'cache-control': 'no-store' }).end(body);
    else response.writeHead(404).end();
  });
  await once(server.listen(Number(values.port), '127.0.0.1'), 'listening');
  const announce = () => console.log(`\nTrade at http://127.0.0.1:${server.address().port}/`);
  if (values.cluster) return announce();

  const args = ['dev', '--dir', values.dir, '--app', beside('order-book.js'), ...positionals];
  // The IPC channel makes the cluster stop when this process does.
  const dev = spawn(process.execPath, [beside('../../dist/server/cli/main.js'), ...args], {
    stdio: ['ignore', 'pipe', 'inherit', 'ipc'],
  });
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => dev.kill(signal));
  // It prints once its replicas listen, and its own hints are for a cluster that only orders.
  dev.stdout.once('data', () => {
    console.log(`The cluster in ${values.dir} is running. Ctrl-C stops it, and keeps its data.`);
    announce();
  });
  process.exit((await once(dev, 'exit'))[0] ?? 1);
}

main().catch((error) => {
  console.error(
    `error: ${error.message}${error.code === 'EADDRINUSE' ? '. Choose another with --port.' : ''}`,
  );
  process.exit(1);
});
