import { once } from 'node:events';
import { createServer } from 'node:http';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { disagreements, oddSignatures } from '../crypto/odd-signatures.js';
import { bundleSdk } from '../sdk/bundle.js';
import { startCluster } from '../support/cluster.js';
import { changeEpoch, QUICK } from '../support/epochs.js';
import { launchChromium } from './chromium.js';

let net;
let browser;
let server;
beforeAll(async () => {
  const scripts = {
    '/sdk.js': await bundleSdk(),
    '/signatures.js': await bundleSdk('./dist/sdk/signatures.js'),
  };
  const page = '<script type="module">import * as sdk from "/sdk.js"; window.sdk = sdk;</script>';
  server = createServer(({ url }, response) => {
    response
      .setHeader('content-type', url in scripts ? 'text/javascript' : 'text/html')
      .end(scripts[url] ?? page);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  net = await startCluster({ application: 'kv', only: [0, 1, 2] });
  browser = await launchChromium();
});
afterAll(async () => {
  await browser?.close();
  server.close();
  await net?.close();
});

test.each([
  ['WebCrypto', false],
  ['WebCrypto', true],
  ['@noble/curves', false],
  ['@noble/curves', true],
])(
  'with %s and sealed: %s, a page of another origin submits, queries, follows and verifies',
  async (signing, sealed) => {
    const page = await browser.newPage();
    // Pages served over plain HTTP have no crypto.subtle.
    if (signing !== 'WebCrypto') await page.addInitScript(() => delete Crypto.prototype.subtle);
    await page.goto(`http://127.0.0.1:${server.address().port}/`);
    const seen = await page.evaluate(
      async ({ url, id, value, sealed }) => {
        const { connect, verifyReceipt } = window.sdk;
        const client = await connect({
          cluster: url,
          clusterId: id,
          sealed,
          key: crypto.getRandomValues(new Uint8Array(32)),
        });
        const order = client.subscribe();
        const put = (i) => client.submit(JSON.stringify({ op: 'put', key: 'k', value: value + i }));
        const answers = await Promise.all(Array.from({ length: 600 }, (_, i) => put(i)));
        const { value: commitment } = await order.next();
        verifyReceipt(answers[0].receipt, client.cluster, commitment);
        const { result } = await client.query('{"op":"get","key":"k"}');
        await client.close();
        return {
          hasSubtle: 'subtle' in crypto,
          requests: commitment.requests.length,
          verdict: commitment.sealed?.verdict,
          result: new TextDecoder().decode(result),
        };
      },
      { url: net.urls[0], id: net.cluster.id, value: signing, sealed },
    );
    expect(seen).toEqual({
      hasSubtle: signing === 'WebCrypto',
      requests: 512,
      verdict: sealed ? 'open' : undefined,
      result: `{"value":"${signing}599"}`,
    });
  },
);

test('a page submits and follows while members are replaced and limits shrink, and connects again by a pin', async () => {
  const changing = await startCluster({ settings: QUICK });
  onTestFinished(() => changing.close());
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  await page.goto(`http://127.0.0.1:${server.address().port}/`);
  await page.evaluate(async (cluster) => {
    const run = { sent: 0, files: [], isOver: false };
    const client = await window.sdk.connect({
      cluster,
      sealed: true,
      onEpoch: (file) => run.files.push(file),
    });
    const read = async () => {
      const seen = [];
      for await (const { proposer, requests } of client.subscribe({ from: 1 })) {
        if (proposer === client.proposer)
          seen.push(...requests.map((bytes) => new TextDecoder().decode(bytes)));
        // Leaves out the commands that filled dropped slots.
        if (seen.at(-1) === 'end') return seen.filter((request) => /^\d/.test(request)).map(Number);
      }
    };
    const write = async () => {
      while (!run.isOver)
        await Promise.all(Array.from({ length: 20 }, () => client.submit(String(run.sent++))));
      await client.submit('end');
    };
    window.run = Object.assign(run, { client, done: Promise.all([read(), write()]) });
  }, changing.cluster);

  const limits = { requestBytes: 400, commandBytes: 2000, requestsPerCommand: 8 };
  const { epochs } = await changeEpoch(changing, { remove: [0, 1, 2, 3], add: 4, limits });
  for (const leaver of [0, 1, 2, 3]) await changing.nodes[leaver].retirement;
  for (const leaver of [0, 1, 2, 3]) await changing.stop(leaver);
  const { epochId } = epochs.newest;
  const { sent, seen, ids } = await page.evaluate(
    async (pinned) => {
      const { run, sdk } = window;
      run.isOver = true;
      const [seen] = await run.done;
      const again = await sdk.connect(pinned);
      await again.submit('again');
      await Promise.all([again.close(), run.client.close()]);
      return { sent: run.sent, seen, ids: [...run.files, again.cluster].map(({ links }) => links[0].id) };
    },
    { cluster: changing.urls[4], epochId },
  );
  expect(seen).toEqual([...Array(sent).keys()]);
  expect(ids).toEqual([epochId, epochId]);
});

test.each(['WebCrypto', '@noble/curves'])(
  'with %s, a page accepts exactly the signatures that replicas accept',
  async (library) => {
    const page = await browser.newPage();
    if (library !== 'WebCrypto') await page.addInitScript(() => delete Crypto.prototype.subtle);
    await page.goto(`http://127.0.0.1:${server.address().port}/`);
    const vectors = JSON.stringify(oddSignatures());
    const script = `import('/signatures.js').then(({ verifierOf }) => (${disagreements})(verifierOf, ${vectors}))`;
    expect(await page.evaluate(script)).toEqual([]);
  },
);
