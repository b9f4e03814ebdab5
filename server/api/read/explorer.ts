// The explorer at /. What is under /explorer/ serves that page alone, and is not part of the API.
import { existsSync, readFileSync } from 'node:fs';
import * as z from 'zod';
import { Viewer } from '../../explorer/view.js';
import type { ReadContext } from '../context.js';
import { Problem } from '../http/problems.js';
import { type Routes, urlInteger } from '../http/validation.js';
import type { History } from './history.js';

const MAX_SHOWN = 48;

/** In index.html. The page compares it with the view's, to know when its policy is out of date. */
const REACH_MARK = '{{reach}}';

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

/** Where the SDK in the page may connect: the members of now, and those that are about to be. */
function reachOf({ cluster, epochs, planned }: History): string[] {
  const sources = [...cluster.replicas, ...epochs.newest.replicas, ...planned].map(({ api }) => {
    const { protocol, hostname, port, host } = new URL(api);
    const scheme = protocol.replace('http', 'ws');
    // A policy has no way to name an IPv6 address.
    return /^[a-z0-9.-]+$/.test(hostname) ? `${scheme}//${host}` : `${scheme}//*${port && `:${port}`}`;
  });
  return [...new Set(sources)];
}

/** The page may reach only its own replica, and the others' WebSockets for the SDK. */
function securityPolicy(reach: readonly string[]): string {
  return [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    `connect-src 'self' ${reach.join(' ')}`,
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ].join('; ');
}

export function registerExplorer(app: Routes, { history, bodies }: ReadContext): void {
  const headers = {
    'x-content-type-options': 'nosniff',
    'referrer-policy': 'same-origin',
    'cache-control': 'no-cache',
  };
  for (const [url, name, type] of FILES) {
    let content: string | undefined;
    app.get(url, { ...bodies.page }, (_, reply) => {
      content ??= readBuilt(name);
      const reach = reachOf(history);
      reply
        .headers({ ...headers, 'content-security-policy': securityPolicy(reach) })
        .type(`${type}; charset=utf-8`)
        .send(url === '/' ? content.replace(REACH_MARK, reach.join(' ')) : content);
    });
  }

  const viewer = new Viewer(history.store, history.epochs);
  const querystring = z.object({ count: urlInteger(1, MAX_SHOWN), end: urlInteger(1).optional() });
  app.get(
    '/explorer/view',
    { ...bodies.page, config: { queue: 'explorer' }, schema: { querystring } },
    ({ query }) => ({ ...viewer.view(history.position, query.count, query.end), reach: reachOf(history) }),
  );

  // The first file's members may all be gone, so the SDK in the page starts from the newest that this replica knows.
  app.get('/explorer/cluster', { ...bodies.page, config: { queue: 'explorer' } }, () =>
    history.epochs.toFile(),
  );
}
