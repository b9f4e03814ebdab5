// One key and the same requests make the same command. Each call that succeeds must have had a run of its own.
import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { PROBE_ID } from '../../sdk/protocol/frames.js';
import { REMEMBERED_NAMES, ReservationBook } from '../../server/api/socket/reservations.js';
import { signingKey } from '../../server/crypto/ed25519.js';
import { until } from '../support/basics.js';
import { clientOf, frontsOf, numbered } from './fronts.js';
import { historyOf, net, pass, submitAll } from './submitting.js';

const STRANGER = '00'.repeat(16);
const keyKinds = {
  'a secret': () => randomBytes(32),
  'a signer': () => signingKey(randomBytes(32)),
};
const outcomeOf = (client) =>
  client.submit('buy').then(
    ({ position }) => position,
    (error) => error,
  );

/** A released replica takes the probe for a question about its position. */
function asReleased(frame, answer) {
  if (frame.kind === 'reserve') throw new Error('a released replica would close the connection');
  return frame.id === PROBE_ID ? answer({ kind: 'position', id: PROBE_ID, position: 0 }) : frame;
}

const naming = (holderOf) => (frame, answer) => {
  if (frame.kind !== 'reserve') return frame;
  answer({ kind: 'holders', holders: frame.names.map((name) => ({ name, holder: holderOf(frame) })) });
};

describe.each(Object.keys(keyKinds))('with %s', (kind) => {
  test.each([
    ['current', pass],
    ['released', asReleased],
  ])(
    'a new client runs the same request again, when one %s replica lags and two are late',
    async (_, toReplica) => {
      const key = keyKinds[kind]();
      const old = await clientOf(net, { key });
      const first = await outcomeOf(old);
      await until(() => net.nodes.every(({ service }) => service.receiptPosition >= first));
      const through = await frontsOf(net);
      through.all({ toReplica });
      through.fronts[3].toClient = (frame) => ({ ...frame, nextSequence: 1, highestSequence: 0 });
      for (const front of through.fronts.slice(0, 2)) front.toClient = () => undefined;
      const client = await clientOf(through, { key });
      const second = outcomeOf(client);
      await new Promise(setImmediate);
      for (const front of through.fronts.slice(0, 2)) {
        front.toClient = pass;
        front.hangUp();
      }
      expect(await second).toBeGreaterThan(first);
      expect(await historyOf(client)).toEqual(['buy', 'buy']);
    },
  );

  /** Two clients send at once. `firstAt[i]` is the client whose reservation replica i sees first. */
  async function race(firstAt, prepare = () => {}) {
    const key = keyKinds[kind]();
    const views = [await frontsOf(net), await frontsOf(net)];
    const reserved = [[], []];
    let injected = 0;
    for (const [c, { fronts }] of views.entries()) {
      for (const [replica, front] of fronts.entries()) {
        front.toReplica = (frame) => {
          // A client asks again while the replicas are split, and that must not get ahead either.
          if (frame.kind !== 'reserve' || replica < injected) return frame;
          reserved[c][replica] ??= frame;
        };
      }
      prepare(fronts);
    }
    const clients = await Promise.all(views.map((view) => clientOf(view, { key })));
    const outcomes = Promise.all(clients.map(outcomeOf));
    await until(() => reserved.every((frames) => frames.filter(Boolean).length === firstAt.length));
    for (const [replica, c] of firstAt.entries()) {
      await views[c].fronts[replica].inject(reserved[c][replica]);
      await views[1 - c].fronts[replica].inject(reserved[1 - c][replica]);
      injected++;
    }
    return { outcomes: await outcomes, history: await historyOf(clients[0]) };
  }

  test('of two clients at once, the one that a quorum saw second runs its request again', async () => {
    const { outcomes, history } = await race([1, 1, 0, 1]);
    expect(outcomes[0]).toBeGreaterThan(outcomes[1]);
    expect(history).toEqual(['buy', 'buy']);
  });

  test.each([
    ['the replicas are split', [0, 0, 1, 1], () => {}],
    ['one is down', [0, 0, 1], (fronts) => fronts[3].close()],
    [
      'one grants both',
      [0, 0, 1],
      (fronts) => {
        fronts[3].toReplica = naming(({ token }) => token);
      },
    ],
  ])('of two clients at once, one succeeds and one is told, if %s', async (_, firstAt, prepare) => {
    const { outcomes, history } = await race(firstAt, prepare);
    expect(outcomes.filter(Number.isInteger)).toHaveLength(1);
    expect(outcomes.find((outcome) => outcome instanceof Error)).toMatchObject({
      code: 'key-in-use',
      mayCommit: true,
      message: expect.stringContaining('ran once for both'),
    });
    expect(history).toEqual(['buy']);
  });

  test.each(['names a stranger', 'never answers', 'is down'])(
    'a lone client runs each request once when a replica %s',
    async (fault) => {
      const through = await frontsOf(net);
      const [front] = through.fronts;
      if (fault === 'names a stranger') front.toReplica = naming(() => STRANGER);
      if (fault === 'never answers') front.toReplica = (frame) => (frame.kind === 'reserve' ? [] : frame);
      if (fault === 'is down') front.close();
      const client = await clientOf(through, { key: keyKinds[kind](), requestsPerCommand: 1 });
      await submitAll(client, ['buy', 'buy', 'buy']);
      expect(await historyOf(client)).toEqual(['buy', 'buy', 'buy']);
    },
  );

  test('a replica that passes on all it is sent, ahead of the client, takes nothing from it', async () => {
    const through = await frontsOf(net);
    const [faulty, ...honest] = through.fronts;
    const delayed = [];
    for (const front of honest)
      front.toReplica = (frame) => (frame.kind === 'reserve' ? void delayed.push([front, frame]) : frame);
    const seen = [];
    faulty.toReplica = (frame) => {
      seen.push(frame);
      return frame;
    };
    const client = await clientOf(through, { key: keyKinds[kind]() });
    const outcome = outcomeOf(client);
    await until(() => delayed.length === 3 && seen.some(({ kind }) => kind === 'reserve'));
    // A signer's signature is what names its reservations, so it has not left yet.
    const bodies = seen.flatMap((frame) => frame.bodies ?? []);
    if (kind === 'a signer') expect(bodies).toEqual([]);
    for (const body of bodies)
      for (const { service } of net.nodes) await service.submit(decodeCommand(net.cluster.id, body), {});
    const stolen = { ...seen.find(({ kind }) => kind === 'reserve'), token: STRANGER, heir: STRANGER };
    through.all({ toReplica: pass });
    for (const [front, frame] of delayed) {
      await front.inject(stolen);
      await front.inject(frame);
    }
    expect(await outcome).toBeGreaterThan(0);
    expect(await historyOf(client)).toEqual(['buy']);
  });

  test('a client that lost every answer with its connections gets its own run', async () => {
    const through = await frontsOf(net);
    const client = await clientOf(through, { key: keyKinds[kind]() });
    let lost = 0;
    await client.submit('first');
    through.all({ toClient: (frame) => (frame.kind === 'position' ? frame : void lost++) });
    const outcome = outcomeOf(client);
    await until(() => lost >= 4);
    through.all({ toClient: pass });
    for (const front of through.fronts) front.hangUp();
    expect(await outcome).toBeGreaterThan(0);
    expect(await historyOf(client)).toEqual(['first', 'buy']);
  });

  test('a client that reaches only f+1 replicas still commits', async () => {
    const through = await frontsOf(net);
    for (const front of through.fronts.slice(2)) front.close();
    const client = await clientOf(through, { key: keyKinds[kind](), requestsPerCommand: 1 });
    await submitAll(client, numbered(3));
    expect(await historyOf(client)).toEqual(numbered(3));
  });
});

test('a replica remembers the latest names, and only a holder can hand one over', () => {
  const book = new ReservationBook();
  const holderOf = (name, token, heir = token) =>
    book.reserve({ token, heir, names: [name] }).holders[0].holder;
  const fill = (count, prefix) => book.reserve({ token: 'c', heir: 'c', names: numbered(count, prefix) });
  expect([holderOf('x', 'a'), holderOf('x', 'b'), holderOf('x', 'b', 'c')]).toEqual(['a', 'a', 'a']);
  expect([holderOf('x', 'a', 'b'), holderOf('x', 'a')]).toEqual(['b', 'b']);
  fill(REMEMBERED_NAMES, 'p');
  expect(holderOf('x', 'a')).toBe('b');
  fill(2 * REMEMBERED_NAMES, 'q');
  expect(holderOf('x', 'a')).toBe('a');
});
