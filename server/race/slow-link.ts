// A client's distance from one replica: a relay on loopback that holds back the bytes in both directions.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { LOOPBACK, portOf } from '../node/addresses.js';

export interface SlowLink {
  /** In place of the replica's own. */
  api: string;
  /** How many steps it has held back, and by how much longer than the delay in all. */
  held: { steps: number; lateMs: number };
  close(): void;
}

/** `api` is that of a replica on loopback. */
export async function openSlowLink(api: string, delayMs: number): Promise<SlowLink> {
  const sockets = new Set<Socket>();
  const held = { steps: 0, lateMs: 0 };
  const later = (step: () => void): void => {
    const dueMs = performance.now() + delayMs;
    const run = (): void => {
      held.steps++;
      held.lateMs += Math.max(0, performance.now() - dueMs);
      step();
    };
    // Timers of one length fire in the order in which they were set.
    if (delayMs === 0) run();
    else setTimeout(run, delayMs).unref();
  };
  const relay = (from: Socket, to: Socket): void => {
    sockets.add(from.setNoDelay());
    from.on('data', (chunk) => later(() => to.write(chunk)));
    // A close follows, and tells the other end.
    from.on('error', () => {});
    from.on('close', () => {
      sockets.delete(from);
      later(() => to.end());
    });
  };
  const server = createServer((client) => {
    const replica = connect(portOf(api), LOOPBACK);
    relay(client, replica);
    relay(replica, client);
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  return {
    api: `http://${LOOPBACK}:${(server.address() as AddressInfo).port}`,
    held,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

/** The mean time by which links overran their delays, as they do when this process has to wait for a core. */
export function meanLateMs(links: readonly SlowLink[]): number {
  const total = (field: keyof SlowLink['held']): number =>
    links.reduce((sum, { held }) => sum + held[field], 0);
  return Math.round((10 * total('lateMs')) / total('steps')) / 10;
}
