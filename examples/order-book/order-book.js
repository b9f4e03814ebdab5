// A limit order book with price-time priority: the best price trades first, and at one price the order
// that Phalanx placed first. Prices and quantities are whole numbers. It holds no balances.
//
// The state's keys sort in the order in which they are needed:
//   book/SIDE/RANK/ID   a resting order. The best price has the lowest rank
//   level/SIDE/RANK     the quantity that rests at one price
//   owner/KEY/ID        where that proposer's resting order is
//   trade/NUMBER        the latest trades
//   count/order, count/trade

/** @import { Application, QueryContext, ReadonlyState, RequestContext, State } from 'phalanx-bft/app' */
/** @typedef {{ id: number, owner: string, side: 'buy' | 'sell', price: number, quantity: number }} Order */

const MAX_PRICE = 1_000_000_000;
const MAX_QUANTITY = 1_000_000;
/** Every replica waits for each request, so none may do unbounded work. */
const MAX_TRADES_AN_ORDER = 400;
const KEPT_TRADES = 20;
const SHOWN_LEVELS = 10;
const SHOWN_ORDERS = 100;

const decoder = new TextDecoder();

/** @param {Uint8Array | undefined} bytes */
const fromJson = (bytes) => bytes && JSON.parse(decoder.decode(bytes));

/** Keys compare as bytes, so numbers need one width. @param {number} number */
const sortable = (number) => String(number).padStart(16, '0');

/** @param {Order} order */
const rankOf = ({ side, price }) => `${side}/${sortable(side === 'buy' ? MAX_PRICE - price : price)}`;

/** @param {string} owner @param {number} id */
const ownerKey = (owner, id) => `owner/${owner}/${sortable(id)}`;

/** @param {any} value @param {number} max */
const isWhole = (value, max) => Number.isInteger(value) && value >= 1 && value <= max;

/** @param {Uint8Array} request @param {QueryContext['refuse']} refuse */
function parse(request, refuse) {
  try {
    return fromJson(request) ?? {};
  } catch {
    return refuse('expected JSON');
  }
}

/** @param {State} state @param {string} name */
function nextNumber(state, name) {
  const number = (fromJson(state.get(`count/${name}`)) ?? 0) + 1;
  state.put(`count/${name}`, String(number));
  return number;
}

/**
 * Changes how much of an order rests in the book, from `before` to `order.quantity`.
 * @param {State} state @param {Order} order @param {number} before
 */
function rest(state, order, before) {
  const bookKey = `book/${rankOf(order)}/${sortable(order.id)}`;
  if (order.quantity > 0) {
    state.put(bookKey, JSON.stringify(order));
    state.put(ownerKey(order.owner, order.id), bookKey);
  } else {
    state.delete(bookKey);
    state.delete(ownerKey(order.owner, order.id));
  }
  const levelKey = `level/${rankOf(order)}`;
  const quantity = (fromJson(state.get(levelKey))?.quantity ?? 0) + order.quantity - before;
  if (quantity > 0) state.put(levelKey, JSON.stringify({ price: order.price, quantity }));
  else state.delete(levelKey);
}

/** @param {any} request @param {RequestContext} context */
function place({ side, price, quantity }, { state, proposer, timestamp, refuse }) {
  if (side !== 'buy' && side !== 'sell') refuse('side must be "buy" or "sell"');
  if (!isWhole(price, MAX_PRICE)) refuse(`price must be a whole number from 1 to ${MAX_PRICE}`);
  if (!isWhole(quantity, MAX_QUANTITY)) refuse(`quantity must be a whole number from 1 to ${MAX_QUANTITY}`);

  const order = { id: nextNumber(state, 'order'), owner: proposer, side, price, quantity };
  const trades = [];
  for (const { value } of state.scan({ prefix: side === 'buy' ? 'book/sell/' : 'book/buy/' })) {
    const maker = fromJson(value);
    if (order.quantity === 0 || (side === 'buy' ? maker.price > price : maker.price < price)) break;
    // The refusal also undoes the trades made so far.
    if (trades.length === MAX_TRADES_AN_ORDER) refuse(`an order may make ${MAX_TRADES_AN_ORDER} trades`);
    const trade = { maker: maker.id, price: maker.price, quantity: Math.min(order.quantity, maker.quantity) };
    trades.push(trade);
    order.quantity -= trade.quantity;
    rest(state, { ...maker, quantity: maker.quantity - trade.quantity }, maker.quantity);

    const number = nextNumber(state, 'trade');
    state.put(`trade/${sortable(number)}`, JSON.stringify({ ...trade, side, timestamp }));
    if (number > KEPT_TRADES) state.delete(`trade/${sortable(number - KEPT_TRADES)}`);
  }
  if (order.quantity > 0) rest(state, order, 0);
  return { id: order.id, trades, resting: order.quantity };
}

/** @param {any} request @param {RequestContext} context */
function cancel({ id }, { state, proposer, refuse }) {
  const bookKey = isWhole(id, Number.MAX_SAFE_INTEGER) && state.get(ownerKey(proposer, id));
  if (!bookKey) return refuse('you have no such resting order');
  const order = fromJson(state.get(bookKey));
  rest(state, { ...order, quantity: 0 }, order.quantity);
  return { id, cancelled: order.quantity };
}

/** @param {ReturnType<ReadonlyState['scan']>} entries @param {number} count */
function firstValues(entries, count) {
  const values = [];
  for (const { value } of entries) if (values.push(value) === count) break;
  return values;
}

/** @type {Application} */
export default {
  name: 'order-book',

  execute(bytes, context) {
    const request = parse(bytes, context.refuse);
    if (request.op === 'place') return JSON.stringify(place(request, context));
    if (request.op === 'cancel') return JSON.stringify(cancel(request, context));
    return context.refuse('op must be "place" or "cancel"');
  },

  query(bytes, { state, refuse }) {
    const { op, owner } = parse(bytes, refuse);
    if (op !== 'book') refuse('op must be "book"');
    if (owner !== undefined && !(typeof owner === 'string' && /^[0-9a-f]{64}$/.test(owner))) {
      refuse('owner must be a public key in lower-case hex');
    }
    const bookKeys = owner ? firstValues(state.scan({ prefix: `owner/${owner}/` }), SHOWN_ORDERS) : [];
    return JSON.stringify({
      bids: firstValues(state.scan({ prefix: 'level/buy/' }), SHOWN_LEVELS).map(fromJson),
      asks: firstValues(state.scan({ prefix: 'level/sell/' }), SHOWN_LEVELS).map(fromJson),
      trades: firstValues(state.scan({ prefix: 'trade/', reverse: true }), KEPT_TRADES).map(fromJson),
      orders: bookKeys.map((key) => fromJson(state.get(key))),
    });
  },
};
