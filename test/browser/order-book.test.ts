import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { freePort, scratchFolder, until } from '../support/basics.js';
import { spawnCluster } from '../support/cluster.js';
import { launchChromium } from './chromium.js';

const example = (name) => fileURLToPath(new URL(`../../examples/order-book/${name}`, import.meta.url));

let browser;
beforeAll(async () => {
  browser = await launchChromium();
});
afterAll(() => browser?.close());

/** Runs the example's own server. */
async function serve(...args) {
  const child = spawn(process.execPath, [example('serve.js'), '--port', '0', ...args], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const ended = once(child, 'close');
  const stop = () => {
    child.kill();
    return ended;
  };
  onTestFinished(stop);
  let printed = '';
  child.stdout.on('data', (text) => {
    printed += text;
  });
  return { url: await until(() => /Trade at (\S+)\n/.exec(printed)?.[1]), stop };
}

async function openTab(url) {
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  const errors = [];
  page.on('pageerror', (error) => errors.push(error));
  await page.goto(url);
  await page.getByText('Trading as').waitFor();
  const rows = (id) =>
    page.$$eval(`#${id} tr`, (all) => all.map((row) => Array.from(row.cells, (cell) => cell.textContent)));
  return {
    page,
    errors,
    rows,
    shows: (id, expected) => expect.poll(() => rows(id), { timeout: 60_000 }).toEqual(expected),
    async place(side, quantity, price, outcome) {
      await page.getByLabel('Price').fill(String(price));
      await page.getByLabel('Quantity').fill(String(quantity));
      await page.getByRole('button', { name: side, exact: true }).click();
      await page.locator('#outcome').getByText(outcome).waitFor();
    },
  };
}

test('two tabs on another origin trade and follow the order while a replica is killed', async () => {
  const net = await spawnCluster({ application: example('order-book.js') });
  onTestFinished(net.close);
  const { url } = await serve('--cluster', net.clusterFile);
  const [seller, buyer] = [await openTab(url), await openTab(url)];

  await seller.place('Sell', 5, 101, '#1 traded 0, 5 resting');
  await seller.place('Sell', 5, 100, '#2 traded 0, 5 resting');
  await buyer.shows('asks', [
    ['sell', '101', '5'],
    ['sell', '100', '5'],
  ]);

  await net.kill((await net.status(0)).leader);
  await buyer.place('Buy', 7, 101, '#3 traded 7, 0 resting');
  await seller.shows('trades', [
    [expect.any(String), 'buy', '101', '2'],
    [expect.any(String), 'buy', '100', '5'],
  ]);
  await seller.shows('orders', [['#1', 'sell', '101', '3', 'Cancel']]);
  await seller.page.getByLabel('Cancel order 1').click();
  await buyer.shows('asks', []);

  const markup = '<img src=x onerror=alert(1)>';
  const alive = net.urls[net.processes.findIndex(({ running }) => running)];
  await fetch(`${alive}/v1/requests`, { method: 'POST', body: markup });
  for (const tab of [seller, buyer]) {
    await tab.page.getByText(markup).waitFor();
    const feed = (await tab.rows('feed')).reverse().map((cells) => cells[3]);
    expect(feed).toEqual(['sell 5 at 101', 'sell 5 at 100', 'buy 7 at 101', 'cancel #1', markup]);
    const paths = (await tab.rows('feed')).reverse().map((cells) => cells[2]);
    expect(paths.map((path) => path.endsWith(', sealed'))).toEqual([true, true, true, true, false]);
    expect(tab.errors).toEqual([]);
  }

  for (const body of ['\u202e001 ta 5 yub', '{"op":"cancel","id":"\\u202e21"}', Buffer.of(0xff), '0xff'])
    await fetch(`${alive}/v1/requests`, { method: 'POST', body });
  await expect
    .poll(async () => (await buyer.rows('feed')).slice(0, 4).map((cells) => cells[3]), { timeout: 60_000 })
    .toEqual(['0xff', '0xff', 'cancel #\\u202e21', '\\u202e001 ta 5 yub']);
  expect(await buyer.page.locator('#feed .note').allTextContents()).toEqual(['0xff', '\\u202e', '\\u202e']);
});

test('one command runs the cluster and the page, which fits a phone and trades plain where it must, and leaves nothing running', async () => {
  const port = await freePort();
  const { url, stop } = await serve(
    '--dir',
    scratchFolder(),
    '--',
    '--port',
    String(port),
    '--sealing',
    'off',
  );
  const { page, rows, place } = await openTab(url);
  await page.getByRole('button', { name: 'Quote five prices' }).click();
  await until(async () => (await rows('orders')).length === 10);
  await place('Buy', 30, 105, 'traded 30');
  await until(async () => (await rows('trades')).length > 0);
  await page.getByText('not sealed').waitFor();
  await page.setViewportSize({ width: 360, height: 740 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(360);
  await stop();
  await expect(fetch(`http://127.0.0.1:${port}/healthz`)).rejects.toThrow();
});
