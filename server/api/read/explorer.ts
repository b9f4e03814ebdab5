// The explorer at /. What is under /explorer/ serves that page alone, and is not part of the API.
import { existsSync, readFileSync } from 'node:fs';
import * as z from 'zod';
import type { Cluster } from '../../../sdk/protocol/cluster.js';
import { Viewer } from '../../explorer/view.js';
import type { ReadContext } from '../context.js';
import { Problem } from '../http/problems.js';
import { type Routes, urlInteger } from '../http/validation.js';

const MAX_SHOWN = 48;

const FILES: [url: string, name: string, type: string][] = [
  ['/', 'index.html', 'text/html'],
  ['/explorer/script.js', 'script.js', 'text/javascript'],
  ['/explorer/style.css', 'style.css', 'text/css'],
  ['/explorer/icon.svg', 'icon.svg', 'image/svg+xml'],
];

/** The build writes dist/explorer/, which is found from the compiled file and from the source. */
function readBuilt(name: string): string {
  const places = ['../../../explorer/', '../../../dist/explorer/'].map(
    (folder) => new URL(folder + name, import.meta.url),
  );
  const file = places.find((place) => existsSync(place));
  if (!file) throw new Problem('not-found', 'the explorer is not built; run npm run build');
  return readFileSync(file, 'utf8');
}

/** The page may reach only its own replica, and the others' WebSockets for the SDK. */
function securityPolicy({ replicas }: Cluster): string {
  const sockets = replicas.map(({ api }) => {
    const { protocol, hostname, port, host } = new URL(api);
    const scheme = protocol.replace('http', 'ws');
    // A policy has no way to name an IPv6 address.
    return /^[a-z0-9.-]+$/.test(hostname) ? `${scheme}//${host}` : `${scheme}//*${port && `:${port}`}`;
  });
  return [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    `connect-src 'self' ${[...new Set(sockets)].join(' ')}`,
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ].join('; ');
}

export function registerExplorer(app: Routes, { history, bodies }: ReadContext): void {
  const headers = {
    'content-security-policy': securityPolicy(history.cluster),
    'x-content-type-options': 'nosniff',
    'referrer-policy': 'same-origin',
    'cache-control': 'no-cache',
  };
  for (const [url, name, type] of FILES) {
    let content: string | undefined;
    app.get(url, { ...bodies.page }, (_, reply) => {
      content ??= readBuilt(name);
      reply.headers(headers).type(`${type}; charset=utf-8`).send(content);
    });
  }

  const viewer = new Viewer(history.store, history.cluster);
  const querystring = z.object({ count: urlInteger(1, MAX_SHOWN), end: urlInteger(1).optional() });
  app.get(
    '/explorer/view',
    { ...bodies.page, config: { queue: 'explorer' }, schema: { querystring } },
    ({ query }) => viewer.view(history.position, query.count, query.end),
  );
}
