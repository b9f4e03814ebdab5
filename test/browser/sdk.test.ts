import { once } from 'node:events';
import { createServer } from 'node:http';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { disagreements, oddSignatures } from '../crypto/odd-signatures.js';
import { bundleSdk } from '../sdk/bundle.js';
import { startCluster } from '../support/cluster.js';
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
