import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { Replica } from '../../server/replica/replica.js';
import { createFaultyCore } from '../../server/simulation/faulty.js';
import { clusterWith, newKey, postCommand, postRequest, range, sign } from '../api/helpers.js';
import { PRUNES, prunePast } from '../pruning/readers-support.js';
import { commitEachVerdict, put, sealedCommand } from '../storage/sealed-history.js';
import { until } from '../support/basics.js';
import { changeEpoch, QUICK } from '../support/epochs.js';
import { prefixProxy } from '../support/prefix-proxy.js';
import { launchChromium } from './chromium.js';

let browser;
beforeAll(async () => {
  browser = await launchChromium();
});
afterAll(() => browser.close());

/** The test fails if the page throws, breaks its security policy, or loads anything from elsewhere. */
async function open(url, width = 1280) {
  const page = await browser.newPage({ viewport: { width, height: 900 } });
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on(
    'console',
    (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()),
  );
  page.on('request', (request) => request.url().startsWith(url) || faults.push(request.url()));
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  const response = await page.goto(url);
  expect(response.headers()['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';/);
  await page.waitForSelector('#health.good');
  return page;
}

const shows = (page, selector, text) => page.locator(selector).filter({ hasText: text }).first().waitFor();

/** The positions in one lane from left to right, as drawn. Lane 4 is the final order. */
const drawnIn = (page, lane) =>
  page.$$eval(
    '#lanes .command',
    (commands, index) =>
      commands
        .map((command) => [
          command.querySelectorAll('.chip, .absent')[index].getBBox().x,
          command.dataset.position,
        ])
        .sort((a, b) => a[0] - b[0])
        .map(([, position]) => Number(position)),
    lane,
  );

/** Every replica logs them in one log. */
async function commitTogether(net, count) {
  const commands = range(1, count).map((i) => sign(net, newKey(), 1, `request ${i}`));
  for (const { service } of net.nodes)
    for (const command of commands) void service.submit(command, { sentToAll: true });
  await until(() => net.nodes.every(({ service }) => service.receiptPosition === count));
}

test('shows a reversed log, the final order that ignores it, and why on a click', async () => {
  const createCore = (options, now) =>
    options.self === 0
      ? createFaultyCore(options, now, { behaviours: ['reverse'] })
      : new Replica(options, now);
  const net = await clusterWith({}, { createCore });
  const page = await open(net.urls[1]);
  await shows(page, '#lanes', 'Nothing is committed yet');
  await commitTogether(net, 10);
  await shows(page, '[data-lane="0"] .bad', '9 of 10 out of order');
  await shows(page, '[data-lane="2"]', 'same as final order');
  expect(await drawnIn(page, 0)).toEqual(range(1, 10).reverse());
  for (const lane of [2, 4]) expect(await drawnIn(page, lane)).toEqual(range(1, 10));
  await shows(page, '#paths', 'normal 100%');

  await page.locator('#lanes [data-position="3"] .chip').first().click({ force: true });
  await shows(page, '#explanation', 'Position 3');
  expect(await page.innerText('#explanation')).toMatch(
    /request 3.*front of the queues.*entry 8 of 10.*entry 3 of 10/s,
  );
});

test('submits from the box and in a burst, and shows hostile bytes as text', async () => {
  const net = await clusterWith({}, { settings: (replica) => ({ api: { gateway: replica !== 2 } }) });
  const markup = '<img src=x onerror="document.title=1"></span><script>document.title=2</script>';
  for (const replica of [2, 0]) {
    const page = await open(net.urls[replica]);
    await page.fill('#request', markup);
    await page.press('#request', 'Enter');
    await shows(page, '#outcome', `Committed at position ${replica === 2 ? 1 : 2}`);
  }
  await postRequest(net.urls[0], Buffer.of(0xff, 0xfe));
  await postRequest(net.urls[0], 'a\u202Eb\n');
  await postRequest(net.urls[0], `a${'é'.repeat(200)}`);
  const page = await open(net.urls[0]);
  await page.click('#order [data-position="1"]');
  await shows(page, '#explanation .text', markup);
  expect(await page.locator('#order .text').allTextContents()).toEqual([
    `a${'é'.repeat(79)}…`,
    'a\\u202eb\\u000a',
    '0xfffe',
    markup,
    markup,
  ]);
  expect([await page.locator('main img, main script').count(), await page.title()]).toEqual([
    0,
    'Phalanx explorer',
  ]);

  await page.click('#burst');
  await shows(page, '#outcome', '24 sealed commands from 4 proposers');
  await shows(page, '#position', '29');
  const { commitments } = await net.get(0, '/v1/commitments?from=6');
  expect(new Set(commitments.map(({ proposer }) => proposer)).size).toBe(4);

  await page.uncheck('#sealed');
  await page.fill('#request', 'plain');
  await page.press('#request', 'Enter');
  await shows(page, '#outcome', 'Committed at position 30.');
  const all = (await net.get(0, '/v1/commitments')).commitments;
  expect(all.filter(({ sealed }) => !sealed).map(({ position }) => position)).toEqual([3, 4, 5, 30]);
});

test('shows a command as sealed, with no content until it has a position, and then as opened or void', async () => {
  const net = await clusterWith();
  await commitEachVerdict(net);
  const page = await open(net.urls[0]);
  await Promise.all([net.stop(2), net.stop(3)]);
  const waiting = [sealedCommand(net, newKey(), 1, ['secret bid']), sign(net, newKey(), 1, 'plain bid')];
  for (const command of waiting) await postCommand(net.urls[0], command, '?wait=false');
  await shows(page, '#pending', 'plain');
  const bytes = waiting.map(({ body }) => body.length);
  expect(await page.locator('#pending li').allTextContents()).toEqual([
    `plain · ${bytes[1]} bytes`,
    `sealed · ${bytes[0]} bytes`,
  ]);
  const view = await net.get(0, '/explorer/view?count=24&end=99');
  expect([view.commands.length, view.pending]).toEqual([
    6,
    [
      { bytes: bytes[1], isSealed: false },
      { bytes: bytes[0], isSealed: true },
    ],
  ]);

  await net.start(2);
  await shows(page, '#order', 'plain bid');
  await shows(page, '#pending', 'none');
  const rows = await page.$$eval('#order button', (all) =>
    all.map((row) => [row.querySelector('.text').textContent, row.querySelector('.seal')?.textContent]),
  );
  expect(rows).toEqual([
    ['plain bid', undefined],
    ['secret bid', 'opened'],
    ['(nothing ran)', 'stale'],
    ...Array(3).fill(['(nothing ran)', 'void']),
    [`[1 of 2] ${put('colour', 'red')}`, 'opened'],
    [put('colour', 'green'), undefined],
  ]);
  const isFinalChipShut = (position) =>
    page
      .locator(`#lanes [data-position="${position}"] .chip`)
      .last()
      .evaluate((chip) => chip.matches('.shut'));
  expect([await isFinalChipShut(2), await isFinalChipShut(3)]).toEqual([false, true]);
});

test.each([
  ['off', false, 'Committed at position 1.'],
  ['required', true, 'Committed at position 1, then opened.'],
])('where sealing is %s, the form offers no choice', async (sealing, isShown, outcome) => {
  const page = await open((await clusterWith({}, { sealing })).urls[0]);
  expect([await page.isVisible('#sealed'), await page.isDisabled('#sealed')]).toEqual([isShown, true]);
  await page.fill('#request', 'x');
  await page.press('#request', 'Enter');
  await shows(page, '#outcome', outcome);
});

test("works under a proxy's prefix, and neither a request nor its result can reverse text", async () => {
  const net = await clusterWith({}, { application: 'kv' });
  await postRequest(net.urls[0], JSON.stringify({ op: 'put', key: 'k', value: 'a\u202eb' }));
  await postRequest(net.urls[0], Buffer.of(0xff));
  await postRequest(net.urls[0], '0xff');
  const page = await open(`${await prefixProxy(net.urls[0], '/r0')}/`);
  await page.fill('#request', '{"op":"get","key":"k"}');
  await page.press('#request', 'Enter');
  await shows(page, '#outcome', 'a\\u202eb');
  await page.click('#order [data-position="1"]');
  await shows(page, '#explanation .text', 'a\\u202eb');
  expect(await page.textContent('body')).not.toContain('\u202e');
  expect(await page.locator('#order .note').allTextContents()).toEqual(['0xff', '\\u202e']);
  for (const link of await page.$$eval('a', (all) => all.map(({ href }) => href)))
    expect([link, (await fetch(link)).status]).toEqual([expect.stringContaining('/r0/'), 200]);
});

test('works at phone width and by keyboard alone', async () => {
  const net = await clusterWith();
  await commitTogether(net, 30);
  const page = await open(net.urls[0], 360);
  await page.waitForSelector('#lanes [data-position="30"]');
  const focused = () => page.evaluate(() => document.activeElement.dataset.position);
  for (let i = 0; i < 4; i++) await page.keyboard.press('Tab');
  expect(await focused()).toBe('30');
  await page.keyboard.press('Enter');
  await shows(page, '#explanation', 'Position 30');
  // Past the left edge of the picture, which then moves along.
  for (let position = 29; position >= 17; position--) {
    await page.keyboard.press('ArrowLeft');
    await shows(page, '#explanation', `Position ${position}`);
  }
  expect([await focused(), (await drawnIn(page, 4))[0]]).toEqual(['17', 17]);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  await page.keyboard.press('Shift+Tab');
  await page.keyboard.press('Enter');
  await page.waitForSelector('#lanes [data-position="30"]');
});

test('what it loads and draws does not grow with the commands', async () => {
  const net = await clusterWith();
  const page = await open(net.urls[0]);
  const sizes = [];
  page.on('response', (response) => sizes.push(Number(response.headers()['content-length'])));
  const key = newKey();
  await Promise.all(
    range(1, 200).map((i) => postCommand(net.urls[0], sign(net, key, i, randomBytes(25_000)))),
  );
  await page.waitForSelector('#lanes [data-position="200"]');
  expect(Math.max(...sizes)).toBeLessThan(20_000);
  expect(await page.locator('#lanes .command').count()).toBe(24);
});

test('shows a lost replica, a lost quorum, and the loss and return of its own', async () => {
  const net = await clusterWith();
  const page = await open(net.urls[0]);
  await net.stop(3);
  await shows(page, '#replicas li:nth-child(4)', 'no link');
  await net.stop(2);
  await shows(page, '#health', 'No quorum');
  await net.stop(0);
  await shows(page, '#health', 'No answer');
  await Promise.all([net.start(0), net.start(2)]);
  await shows(page, '#health', 'Ordering');
});

test('follows a change of members and terms, and can then reach the newcomers', async () => {
  const net = await clusterWith({}, { sealing: 'off', settings: QUICK });
  await commitTogether(net, 5);
  const page = await open(net.urls[1]);
  await shows(page, '#identity', 'epoch 0');
  await page.fill('#request', 'half typed');
  const { epochs } = await changeEpoch(net, { remove: [0], add: 1, sealing: 'required' });
  await shows(page, '#identity', /epoch 1 .* sealing required/);
  await shows(page, '#order', 'Switch to epoch 1');
  expect(await page.locator('#replicas b').allTextContents()).toEqual(
    [1, 2, 3, 4].map((i) => `Replica ${i}`),
  );
  expect([await page.inputValue('#request'), await page.isChecked('#sealed')]).toEqual(['half typed', true]);
  await net.nodes[0].retirement;
  await net.stop(0);
  const policy = (await fetch(net.urls[1])).headers.get('content-security-policy');
  expect([0, 4].map((i) => policy.includes(net.urls[i].replace('http', 'ws')))).toEqual([false, true]);

  for (const text of ['one', 'two', 'three']) await postRequest(net.urls[4], text);
  await shows(page, '#order', 'three');
  await shows(page, '#lanes .cut', 'epoch 1');
  expect(await page.locator('#lanes .lane-name').allTextContents()).toEqual([
    ...range(0, 4).map((i) => `Replica ${i}`),
    'Final order',
  ]);
  await page.click(`#order [data-position="${epochs.linkTo(1).receipt.position}"]`);
  await shows(page, '#explanation', 'It is the switch to epoch 1');

  const reached = [];
  page.on('websocket', (socket) => reached.push(new URL(socket.url()).port));
  await page.click('#burst');
  await shows(page, '#outcome', '24 sealed commands from 4 proposers');
  expect(new Set(reached)).toEqual(new Set(net.urls.slice(1).map((url) => new URL(url).port)));
});

test('on a pruned replica it says where history begins, and a held view moves on when that overtakes it', async () => {
  const net = await clusterWith({}, { settings: PRUNES });
  await postRequest(net.urls[0], 'first');
  const page = await open(net.urls[0]);
  await page.click('#order [data-position="1"]');
  await shows(page, '#explanation', 'Position 1');
  await prunePast(net);
  await until(async () => {
    const { oldest } = await net.status(0);
    const shown = await drawnIn(page, 4);
    return (
      Number(shown[0]) === oldest &&
      (await page.textContent('#progress')).endsWith(`history begins at ${oldest}`)
    );
  });
  expect(await page.getAttribute('#earlier', 'aria-disabled')).toBe('true');
  await page.click('#order button');
  await shows(page, '#explanation', 'Its front then');
});
