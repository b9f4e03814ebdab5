// Ports for clusters, safe while any number of test runs share the machine.
//
// Ports come in blocks, below those that the kernel gives to outgoing connections. A process claims a block by
// listening on its last port until the process ends. So a stopped replica's ports are still free when it restarts,
// and a run that is killed leaves no claim behind.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { PEER_PORT_OFFSET } from '../../server/node/addresses.js';

const BLOCK = 20;
const BLOCKS_IN_ROW = PEER_PORT_OFFSET / BLOCK;
/** Each row of API ports is followed by the row of their peer ports. */
const BLOCKS = Array.from(
  { length: 100 * BLOCKS_IN_ROW },
  (_, i) => 10_200 + Math.floor(i / BLOCKS_IN_ROW) * 2 * PEER_PORT_OFFSET + (i % BLOCKS_IN_ROW) * BLOCK,
);

async function hold(port) {
  const server = createServer((socket) => socket.destroy()).unref();
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
    return server;
  } catch (error) {
    if (error.code !== 'EADDRINUSE') throw error;
  }
}

const release = (server) => server && once(server.close(), 'close');

/** A value for --port whose API and peer ports are free, and are given to no one else. */
export async function freePort(replicas = 4, blocks = BLOCKS) {
  if (replicas >= BLOCK) throw new Error(`a block of ports holds at most ${BLOCK - 1} replicas`);
  const first = randomInt(blocks.length);
  for (const port of [...blocks.slice(first), ...blocks.slice(0, first)]) {
    const claim = await hold(port + BLOCK - 1);
    if (!claim) continue;
    // The whole block is tried, since a replica of a run that has just ended may still be on any port of it.
    const ports = Array.from({ length: BLOCK - 1 }, (_, i) => [port + i, port + PEER_PORT_OFFSET + i]).flat();
    const servers = await Promise.all(ports.map(hold));
    await Promise.all(servers.map(release));
    if (servers.every(Boolean)) return port;
    await release(claim);
  }
  throw new Error('every block of test ports is in use');
}
