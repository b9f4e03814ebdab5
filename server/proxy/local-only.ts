// The proxy signs whatever reaches it, so it must be sure that no web page is the sender.
import type { IncomingHttpHeaders } from 'node:http';
import { Problem } from '../api/http/problems.js';

/** Any port, since a tunnel may change it. */
const LOOPBACK_HOST = /^(?:localhost|127\.0\.0\.1|\[::1\])(?::\d+)?$/i;

/**
 * A browser names the page's origin in every POST. A page whose own name has been pointed at 127.0.0.1 counts as
 * of the same origin, and gives itself away in Host.
 */
export function refuseWebPages({ origin, host = 'localhost' }: IncomingHttpHeaders): Problem | undefined {
  if (origin !== undefined)
    return new Problem('origin-not-allowed', 'this proxy serves no web page; a page can use the SDK');
  if (LOOPBACK_HOST.test(host)) return undefined;
  return new Problem('origin-not-allowed', 'expected localhost or 127.0.0.1 in the Host header');
}
