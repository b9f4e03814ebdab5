import fc from 'fast-check';
import { expect, test } from 'vitest';
import orderBook from '../../examples/order-book/order-book.js';
import { host } from './harness.js';

const TRADERS = ['a', 'b', 'c'].map((digit) => digit.repeat(64));
const place = (side, price, quantity) => ({ op: 'place', side, price, quantity });

/** The same market as one array, sorted again for every trade. */
class NaiveBook {
  orders = [];
  tape = [];
  lastId = 0;

  best(side) {
    const sign = side === 'buy' ? -1 : 1;
    const resting = this.orders.filter((order) => order.side === side && order.quantity > 0);
    return resting.sort((a, b) => sign * (a.price - b.price) || a.id - b.id);
  }

  place({ side, price, quantity }, owner) {
    const order = { id: ++this.lastId, owner, side, price, quantity };
    const trades = [];
    while (order.quantity > 0) {
      const [maker] = this.best(side === 'buy' ? 'sell' : 'buy');
      const [bid, ask] = side === 'buy' ? [order, maker] : [maker, order];
      if (!maker || bid.price < ask.price) break;
      const traded = Math.min(bid.quantity, ask.quantity);
      bid.quantity -= traded;
      ask.quantity -= traded;
      trades.push({ maker: maker.id, price: maker.price, quantity: traded });
    }
    this.orders.push(order);
    this.tape.push(...trades);
    return { id: order.id, trades, resting: order.quantity };
  }

  cancel({ id }, owner) {
    const order = this.orders.find((each) => each.id === id && each.owner === owner && each.quantity > 0);
    if (!order) return { refused: 'you have no such resting order' };
    this.orders = this.orders.filter((each) => each !== order);
    return { id, cancelled: order.quantity };
  }

  levels(side) {
    const totals = new Map();
    for (const { price, quantity } of this.best(side)) totals.set(price, (totals.get(price) ?? 0) + quantity);
    return Array.from(totals, ([price, quantity]) => ({ price, quantity })).slice(0, 10);
  }
}

test('trades, cancels and shows the book as its naive twin does', () => {
  const price = fc.oneof(fc.integer({ min: 92, max: 108 }), fc.constantFrom(1, 99, 100, 1_000_000_000));
  const order = fc.tuple(fc.constantFrom('buy', 'sell'), price, fc.integer({ min: 1, max: 9 }));
  const request = fc.oneof(
    { weight: 3, arbitrary: order.map((fields) => place(...fields)) },
    { weight: 1, arbitrary: fc.integer({ min: 1, max: 40 }).map((id) => ({ op: 'cancel', id })) },
  );
  const steps = fc.array(fc.tuple(request, fc.constantFrom(...TRADERS)), { maxLength: 120, size: 'max' });
  const app = host(orderBook);
  const property = fc.property(steps, (all) => {
    app.store.database.exec('DELETE FROM application_state');
    const twin = new NaiveBook();
    for (const [each, owner] of all) {
      const [result] = app.run([each], owner);
      expect(result.refused ? result : JSON.parse(result)).toEqual(twin[each.op](each, owner));
    }
    expect(JSON.parse(app.query({ op: 'book', owner: TRADERS[0] }))).toMatchObject({
      bids: twin.levels('buy'),
      asks: twin.levels('sell'),
      trades: twin.tape.slice(-20).reverse(),
      orders: twin.orders.filter(({ owner, quantity }) => owner === TRADERS[0] && quantity > 0),
    });
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});

test('an order that would make too many trades leaves the book as it was', () => {
  const app = host(orderBook);
  app.run(Array(401).fill(place('sell', 5, 1)));
  const before = app.query({ op: 'book' });
  expect(app.run([place('buy', 5, 401)])).toEqual([{ refused: 'an order may make 400 trades' }]);
  expect(app.query({ op: 'book' })).toBe(before);
  expect(JSON.parse(app.run([place('buy', 5, 400)])[0]).trades).toHaveLength(400);
});

test.each([
  ['buy 10', 'expected JSON'],
  ['null', 'op must be'],
  [place('hold', 1, 1), 'side must be'],
  [place('buy', 1.5, 1), 'price must be'],
  [place('buy', '1', 1), 'price must be'],
  [place('buy', 1, 0), 'quantity must be'],
  [{ op: 'cancel', id: {} }, 'no such resting order'],
])('refuses bad request %#', (request, cause) => {
  expect(host(orderBook).run([request])).toEqual([{ refused: expect.stringContaining(cause) }]);
});
