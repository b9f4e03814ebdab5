// Offers one replica twice the POST /v1/requests that it can serve, from a client that ignores refusals and does not
// wait for answers. Run it after a build: node scripts/measure-http-flood.js
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { withLocalCluster } from './local-cluster.js';

const CONNECTIONS = 1024;
const MEASURE_MS = 8000;
const MAX_UNSENT_BYTES = 64 * 1024;
const REQUEST = `POST /v1/requests HTTP/1.1\r\nhost: localhost\r\ncontent-length: 128\r\n\r\n${'x'.repeat(128)}`;

await withLocalCluster({}, async (local) => {
  const { port } = new URL(local.cluster.replicas[0].api);
  let counts = {};
  let isClosedLoop = true;
  const sockets = Array.from({ length: CONNECTIONS }, () => {
    const socket = connect(Number(port), '127.0.0.1').setEncoding('latin1');
    socket.on('error', () => {
      counts.closed = (counts.closed ?? 0) + 1;
    });
    socket.on('data', (text) => {
      for (const [, status] of text.matchAll(/HTTP\/1\.1 (\d{3})/g)) {
        counts[status] = (counts[status] ?? 0) + 1;
        if (isClosedLoop) socket.write(REQUEST);
      }
    });
    socket.write(REQUEST);
    return socket;
  });
  const measure = async (name) => {
    await sleep(MEASURE_MS / 2);
    counts = {};
    await sleep(MEASURE_MS);
    const rates = Object.entries(counts).map(([status, count]) => [
      status,
      Math.round((count * 1000) / MEASURE_MS),
    ]);
    const [{ memoryBytes }] = await local.usage();
    console.log(
      `${name}: ${rates.map(([status, rate]) => `${rate}/s ${status}`).join(', ')}, ${Math.round(memoryBytes / 1e6)} MB`,
    );
    return Object.fromEntries(rates)[200] ?? 0;
  };

  const capacity = await measure('At capacity');
  isClosedLoop = false;
  const startMs = performance.now();
  let sent = 0;
  const flood = setInterval(() => {
    for (; sent < ((performance.now() - startMs) * 2 * capacity) / 1000; sent++) {
      const socket = sockets[sent % CONNECTIONS];
      if (socket.writable && socket.writableLength < MAX_UNSENT_BYTES) socket.write(REQUEST);
    }
  }, 5);
  console.log(`Kept: ${Math.round((100 * (await measure('At twice that'))) / capacity)}%`);
  clearInterval(flood);
  for (const socket of sockets) socket.destroy();
});
