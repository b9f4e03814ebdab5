import { isIPv4, isIPv6 } from 'node:net';
import type { Member } from '../../sdk/protocol/cluster.js';

export const LOOPBACK = '127.0.0.1';
export const DEFAULT_PORT = 7400;
/** How far above its API port `init` puts a replica's peer port. */
export const PEER_PORT_OFFSET = 100;

export type Addresses = Pick<Member, 'api' | 'peer'>;

export const hostAndPort = (host: string, port: number): string =>
  `${isIPv6(host) ? `[${host}]` : host}:${port}`;

export const hostOf = (url: string): string => new URL(url).hostname.replace(/^\[|\]$/g, '');

export function portOf(url: string): number {
  const { port, protocol } = new URL(url);
  return Number(port || (protocol === 'http:' ? 80 : 443));
}

export const isLoopback = (host: string): boolean =>
  host === 'localhost' || host === '::1' || (isIPv4(host) && host.startsWith('127.'));

export const addressesAt = (host: string, apiPort: number): Addresses => ({
  api: `http://${hostAndPort(host, apiPort)}`,
  peer: `wss://${hostAndPort(host, apiPort + PEER_PORT_OFFSET)}`,
});
