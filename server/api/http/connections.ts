// Counts the API's TCP connections, and ends those past the limit.
import { BlockList, isIPv6, type Server, type Socket } from 'node:net';
import type { FastifyRequest } from 'fastify';
import type { ApiSettings } from '../settings.js';
import type { Problem } from './problems.js';
import { Quota } from './quota.js';

/** A connection past the limit stays this long, to be told why. Past so many of those, it is only closed. */
const TELL_MS = 2000;
const MAX_TOLD = 128;

const familyOf = (address: string): 'ipv4' | 'ipv6' => (isIPv6(address) ? 'ipv6' : 'ipv4');

/** With TLS, a request's socket is not the one that was accepted, but it has the same far end. */
const farEnd = (socket: Socket): string => `${socket.remoteAddress}/${socket.remotePort}`;

export class Connections {
  readonly quota: Quota;
  /** A proxy has no share of its own, so the WebSockets through it are shared out by forwarded address. */
  private readonly webSockets: Quota;
  private readonly proxies = new BlockList();
  private readonly open = new Set<Socket>();
  private readonly refused = new Map<string, Problem>();

  constructor(
    server: Server,
    { maxConnections: limit, addressShare: share, trustedProxies }: ApiSettings,
    private readonly countRefusal: (code: string) => void,
  ) {
    const options = { limit, share, code: 'too-many-connections', unit: 'connections' } as const;
    this.quota = new Quota(options);
    this.webSockets = new Quota(options);
    for (const subnet of trustedProxies) {
      const [address = '', prefix] = subnet.split('/');
      if (prefix) this.proxies.addSubnet(address, Number(prefix), familyOf(address));
      else this.proxies.addAddress(address, familyOf(address));
    }
    server.on('connection', (socket) => this.accept(socket));
  }

  admit({ socket, ws, ip }: FastifyRequest): Problem | undefined {
    const refused = this.refused.size > 0 ? this.refused.get(farEnd(socket)) : undefined;
    if (refused || !ws) return refused;
    const refusal = this.webSockets.take(ip);
    if (!refusal) socket.once('close', () => this.webSockets.release(ip));
    return refusal;
  }

  destroyAll(): void {
    for (const socket of this.open) socket.destroy();
  }

  private accept(socket: Socket): void {
    const address = socket.remoteAddress;
    if (address === undefined) return void socket.destroy();
    const client = this.proxies.check(address, familyOf(address)) ? undefined : address;
    const refusal = this.quota.take(client);
    if (refusal && this.refused.size >= MAX_TOLD) {
      this.countRefusal(refusal.code);
      return void socket.destroy();
    }
    const name = farEnd(socket);
    const timer = refusal && setTimeout(() => socket.destroy(), TELL_MS);
    if (refusal) this.refused.set(name, refusal);
    this.open.add(socket);
    socket.once('close', () => {
      clearTimeout(timer);
      this.open.delete(socket);
      if (refusal) this.refused.delete(name);
      else this.quota.release(client);
    });
  }
}
