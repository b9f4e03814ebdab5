// Trades on the order book through the SDK. All that it shows was signed by f+1 replicas.
import { connect } from 'phalanx-bft/sdk';

const FEED_ROWS = 12;
const QUERY_PREFIX = '\0phalanx/query/v1\0';
const decoder = new TextDecoder('utf-8', { ignoreBOM: true });
const strictDecoder = new TextDecoder('utf-8', { ignoreBOM: true, fatal: true });
const byId = (id) => document.getElementById(id);
const ticket = byId('ticket');

/** The key lasts as long as the tab, so a reload can still cancel its orders. */
function secretKey() {
  const random = () =>
    Array.from(crypto.getRandomValues(new Uint8Array(32)), (byte) => byte.toString(16).padStart(2, '0'));
  if (!sessionStorage.getItem('key')) sessionStorage.setItem('key', random().join(''));
  return sessionStorage.getItem('key');
}

/** Control characters, line separators, and the marks that reverse the direction of text. */
const UNSAFE = /([\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}])/u;

/** The page's own words among a user's. They have their own style, so that no request can pose as them. */
const note = (textContent) =>
  Object.assign(document.createElement('span'), { className: 'note', textContent });

function visible(content) {
  if (typeof content !== 'string') return [content];
  const escaped = (mark) => note(`\\u${mark.charCodeAt(0).toString(16).padStart(4, '0')}`);
  return content.split(UNSAFE).map((part, index) => (index % 2 === 0 ? part : escaped(part)));
}

/** `append` keeps strings as text, which matters because anyone can submit any bytes. */
function row(cells, side) {
  const element = document.createElement('tr');
  for (const cell of cells) element.insertCell().append(...visible(cell));
  if (side) element.className = side;
  return element;
}

function describeRequest(bytes) {
  let text;
  try {
    text = strictDecoder.decode(bytes);
  } catch {
    const hex = Array.from(bytes.subarray(0, 24), (byte) => byte.toString(16).padStart(2, '0'));
    return note(`0x${hex.join('')}${bytes.length > 24 ? '…' : ''}`);
  }
  try {
    const { op, side, price, quantity, id } = JSON.parse(text);
    if (op === 'place') return `${side} ${quantity} at ${price}`.slice(0, 60);
    if (op === 'cancel') return `cancel #${id}`.slice(0, 60);
  } catch {
    // Not JSON, so it is shown as it is.
  }
  return text.slice(0, 60);
}

function describeResult(result, refused) {
  if (refused) return `refused: ${decoder.decode(result)}`;
  const { id, trades, resting, cancelled } = JSON.parse(decoder.decode(result));
  if (cancelled) return `#${id} cancelled`;
  return `#${id} traded ${trades.reduce((sum, { quantity }) => sum + quantity, 0)}, ${resting} resting`;
}

async function send(client, request) {
  byId('outcome').textContent = 'Waiting for the replicas…';
  try {
    const { position, result, refused, receipt } = await client.submit(JSON.stringify(request));
    const signers = receipt.signatures.map(({ replica }) => replica).join(', ');
    byId('outcome').textContent =
      `Position ${position}: ${describeResult(result, refused)}. Signed by replicas ${signers}.`;
  } catch (error) {
    byId('outcome').textContent = `Not confirmed: ${error.message}.`;
  }
}

function drawBook(client, { bids, asks, trades, orders }) {
  const deepest = Math.max(...[...bids, ...asks].map(({ quantity }) => quantity));
  const level = (side, { price, quantity }) => {
    const element = row([side, price, quantity], side);
    element.style.setProperty('--depth', `${(100 * quantity) / deepest}%`);
    return element;
  };
  byId('asks').replaceChildren(...asks.map((ask) => level('sell', ask)).reverse());
  byId('bids').replaceChildren(...bids.map((bid) => level('buy', bid)));
  byId('spread').textContent =
    bids[0] && asks[0] ? `Spread ${asks[0].price - bids[0].price}` : 'No spread yet';
  byId('trades').replaceChildren(
    ...trades.map(({ timestamp, side, price, quantity }) =>
      row([new Date(timestamp / 1000).toLocaleTimeString(), side, price, quantity], side),
    ),
  );
  const cancelButton = (id) => {
    const button = Object.assign(document.createElement('button'), { textContent: 'Cancel' });
    button.setAttribute('aria-label', `Cancel order ${id}`);
    button.addEventListener('click', () => send(client, { op: 'cancel', id }));
    return button;
  };
  byId('orders').replaceChildren(
    ...orders.map(({ id, side, price, quantity }) =>
      row([`#${id}`, side, price, quantity, cancelButton(id)], side),
    ),
  );
}

/** Returns a function that asks for a fresh book. However often it is called, one query is in flight. */
function bookRefresher(client) {
  let isStale = false;
  let isAsking = false;
  return async function refresh() {
    isStale = true;
    if (isAsking) return;
    isAsking = true;
    while (isStale) {
      isStale = false;
      try {
        const { result } = await client.query(JSON.stringify({ op: 'book', owner: client.proposer }));
        drawBook(client, JSON.parse(decoder.decode(result)));
      } catch (error) {
        byId('outcome').textContent = `The book may be out of date: ${error.message}.`;
      }
    }
    isAsking = false;
  };
}

async function follow(client, refresh) {
  const feed = byId('feed');
  for await (const { position, proposer, path, sealed, requests, results, refused } of client.subscribe()) {
    const who = proposer === client.proposer ? 'you' : proposer.slice(0, 8);
    // The SDK may have a query ordered. Answering that with another query would never end.
    const writes = [...requests.keys()].filter((i) => !decoder.decode(requests[i]).startsWith(QUERY_PREFIX));
    for (const i of writes.slice(-FEED_ROWS)) {
      feed.prepend(
        row([
          position,
          who,
          sealed ? `${path}, sealed` : path,
          describeRequest(requests[i]),
          describeResult(results[i], refused.includes(i)),
        ]),
      );
    }
    while (feed.rows.length > FEED_ROWS) feed.deleteRow(-1);
    if (writes.length > 0) refresh();
  }
}

async function main() {
  // The cluster file comes from this page's own server, so no replica gets to say who the members are.
  const cluster = await (await fetch('cluster.json')).text();
  // Sealed, no replica can read an order before its place is final.
  const sealed = (JSON.parse(cluster).sealing ?? 'off') !== 'off';
  const client = await connect({ cluster, key: secretKey(), sealed });
  const refresh = bookRefresher(client);
  const following = follow(client, refresh);
  await refresh();

  ticket.addEventListener('submit', (event) => {
    event.preventDefault();
    const [price, quantity] = [ticket.price.valueAsNumber, ticket.quantity.valueAsNumber];
    send(client, { op: 'place', side: event.submitter.value, price, quantity });
  });
  byId('seed').addEventListener('click', () => {
    if (!ticket.reportValidity()) return;
    for (let step = 1; step <= 5; step++) {
      const quantity = () => 5 * step + Math.ceil(Math.random() * 20);
      send(client, {
        op: 'place',
        side: 'sell',
        price: ticket.price.valueAsNumber + step,
        quantity: quantity(),
      });
      send(client, {
        op: 'place',
        side: 'buy',
        price: ticket.price.valueAsNumber - step,
        quantity: quantity(),
      });
    }
  });
  ticket.querySelector('fieldset').disabled = false;
  byId('connection').textContent =
    `Trading as ${client.proposer.slice(0, 8)} on ${client.cluster.replicas.length} replicas, ${sealed ? 'sealed' : 'not sealed'}`;
  await following;
}

main().catch((error) => {
  byId('connection').textContent = `Not connected: ${error.message}`;
});
