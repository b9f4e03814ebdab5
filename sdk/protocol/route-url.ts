/** A route under a member's API address. It keeps a path that the address has, for a replica behind a proxy. */
export function routeUrl(base: string | URL, path: string): URL {
  const url = new URL(base);
  const [pathname, query] = path.split('?');
  url.pathname = url.pathname.replace(/\/+$/, '') + pathname;
  if (query !== undefined) url.search = query;
  url.hash = '';
  return url;
}
