// Counts the delays between replicas that a lone request takes, by each way in. Clients' own links have none.
// Run it after a build: node scripts/measure-delays.js
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../dist/sdk/index.js';
import { withLocalCluster } from './local-cluster.js';

const DELAY_MS = 100;
const REQUESTS = 9;
const delaysMs = Array.from({ length: 4 }, () => Array(4).fill(DELAY_MS));

await withLocalCluster({ delaysMs }, async ({ cluster }) => {
  const [plain, sealed] = await Promise.all([connect({ cluster }), connect({ cluster, sealed: true })]);
  const post = (query) => async (turn) => {
    const url = `${cluster.replicas[turn % 4].api}/v1/requests${query}`;
    const answer = await fetch(url, { method: 'POST', body: 'hello' });
    if (answer.status !== 200) throw new Error(await answer.text());
  };
  const ways = {
    SDK: () => plain.submit('hello'),
    'SDK, sealed': () => sealed.submit('hello'),
    curl: post(''),
    'curl, sealed': post('?sealed=true'),
  };
  await plain.submit('warm-up');
  for (const [name, send] of Object.entries(ways)) {
    const delays = [];
    while (delays.length < REQUESTS) {
      await sleep(4 * DELAY_MS);
      const startMs = performance.now();
      await send(delays.length);
      delays.push((performance.now() - startMs) / DELAY_MS);
    }
    const shown = delays.sort((a, b) => a - b).map((count) => count.toFixed(1));
    console.log(`${name}: median ${shown[REQUESTS >> 1]} (${shown[0]}–${shown.at(-1)})`);
  }
  await Promise.all([plain.close(), sealed.close()]);
});
