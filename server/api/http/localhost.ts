// "localhost" may stand for both 127.0.0.1 and ::1. Fastify would open a second HTTP server for the other
// address, outside the limits on connections. Here, every address feeds the one server.
import dns from 'node:dns/promises';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import type { FastifyInstance, FastifyListenOptions } from 'fastify';

/** Call after the guards, so that the listeners have closed before the guards stop ending connections. */
export function serveLocalhostAsOne(app: FastifyInstance): void {
  const listen: (options: FastifyListenOptions) => Promise<string> = app.listen.bind(app);
  const closers: (() => void)[] = [];
  const closed: Promise<unknown>[] = [];
  app.addHook('preClose', async () => {
    for (const close of closers) close();
  });
  app.addHook('onClose', async () => void (await Promise.all(closed)));

  async function listenAlso(host: string): Promise<void> {
    const { port } = app.server.address() as AddressInfo;
    const listener = createServer({ allowHalfOpen: true, noDelay: true }, (socket) =>
      app.server.emit('connection', socket),
    );
    listener.on('error', (err: NodeJS.ErrnoException) => {
      // Many machines name ::1 and have no IPv6.
      const isAbsent = err.code === 'EADDRNOTAVAIL' || err.code === 'EAFNOSUPPORT';
      app.log[isAbsent ? 'debug' : 'warn']({ err }, `cannot serve clients on ${host}`);
    });
    closers.push(() => listener.close());
    closed.push(new Promise((resolve) => listener.once('close', resolve)));
    await once(listener.listen(port, host), 'listening').catch(() => {});
  }

  app.listen = (async (options: FastifyListenOptions = {}): Promise<string> => {
    if ((options.host ?? 'localhost') !== 'localhost') return listen(options);
    const found = await dns.lookup('localhost', { all: true });
    const [host, ...others] = new Set(found.map(({ address }) => address));
    const url = await listen({ ...options, host });
    await Promise.all(others.map(listenAlso));
    return url;
  }) as FastifyInstance['listen'];
}
