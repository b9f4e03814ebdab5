// Whole replicas in one process, one of them wrapped, on a simulated clock and network.
import { expect, onTestFinished, test } from 'vitest';
import { utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { clusterId, DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { decodeOrderBatch } from '../../server/consensus/order-batch.js';
import { DEFAULT_TUNING } from '../../server/context/tuning.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { SignatureListScheme } from '../../server/crypto/signature-list.js';
import { decodeLog } from '../../server/mempool/log.js';
import { Replica } from '../../server/replica/replica.js';
import { parseFault } from '../../server/simulation/fault.js';
import { attackerKey, createFaultyCore } from '../../server/simulation/faulty.js';
import { checkPromises } from '../../server/simulation/promises.js';
import { Random } from '../../server/simulation/random.js';
import { Timeline } from '../../server/simulation/timeline.js';
import { IN_MEMORY, Store } from '../../server/storage/store.js';

const COMMANDS = 120;
const START_US = 1_800_000_000_000_000;
const keyOf = (byte) => signingKey(new Uint8Array(32).fill(byte));
const keys = [1, 2, 3, 4].map(keyOf);
const proposers = [11, 12, 13].map(keyOf);
const terms = {
  nonce: ZERO_HASH,
  strategy: 'anchor',
  certificates: 'ed25519',
  application: 'none',
  limits: DEFAULT_LIMITS,
  replicas: keys.map(({ publicKey }) => ({ key: publicKey })),
};
const cluster = { ...terms, id: clusterId(terms) };

/** Runs a workload with replica 0 faulty, and checks the promises on what replica 1 then holds. */
function runWith(fault) {
  const timeline = new Timeline();
  const random = new Random(1);
  const now = () => ({ elapsedMs: timeline.nowMs, wallUs: START_US + Math.round(timeline.nowMs * 1000) });
  const later = (event) => timeline.at(timeline.nowMs + 1 + 3 * random.next(), event);
  const submit = (command, to) => {
    for (const replica of to) later(() => cores[replica].submit(command, { sentToAll: true }, now()));
  };
  const stores = keys.map((_, replica) => Store.open(IN_MEMORY, { clusterId: cluster.id, replica }));
  onTestFinished(() => {
    for (const store of stores) store.close();
  });
  const cores = keys.map((key, self) => {
    const certificates = new SignatureListScheme(cluster, self, key);
    const options = { cluster, self, key, certificates, tuning: DEFAULT_TUNING, store: stores[self] };
    stores[self].begin();
    if (self > 0) return new Replica(options, now());
    return createFaultyCore(options, now(), parseFault(fault), (command) => submit(command, [1, 2, 3]));
  });
  cores.forEach((core, self) => {
    for (const peer of keys.keys()) if (peer !== self) core.linkChanged(peer, true, now());
  });

  for (let i = 0; i < COMMANDS; i++) {
    const command = signCommand(cluster.id, proposers[i % 3], 1 + Math.floor(i / 3), [utf8(`request ${i}`)]);
    timeline.at(18 * Math.floor(i / 6), () => submit(command, [0, 1, 2, 3]));
  }
  const order = [];
  const isSettled = () =>
    order.length >= COMMANDS && cores.slice(1).every((core) => core.status().pending === 0);
  for (let ms = 0; ms < 20_000 && !(ms > 3 * COMMANDS + 10 && isSettled()); ms++) {
    timeline.runUntil(ms);
    cores.forEach((core, from) => {
      const { messages, executed, halt } = core.advance(now());
      if (halt) throw halt;
      for (const { to, message } of messages)
        timeline.at(ms + 1, () => cores[to].receive(from, message, now()));
      if (from === 1) order.push(...executed.flatMap(({ commitments }) => commitments));
    });
  }

  const [faulty, ...honest] = keys.map((_, author) =>
    stores[1].logs.page(author, 1, 10_000, 2 ** 30).map(({ bytes }) => decodeLog(bytes, 4).entries),
  );
  expect(order.length).toBeGreaterThanOrEqual(COMMANDS);
  expect(
    checkPromises(
      honest.map((logs) => logs.flat()),
      order,
    ),
  ).toEqual([]);
  const batches = stores[1].consensus
    .decisions(1, 10_000, 2 ** 30)
    .map(({ payload }) => decodeOrderBatch(payload, 4));
  return { faulty, order, batches };
}

test('reverse: its certified logs run backwards', () => {
  const sequences = runWith('reverse').faulty.map((log) =>
    log.filter(({ proposer }) => proposer === proposers[0].publicKey).map(({ sequence }) => sequence),
  );
  const several = sequences.filter((list) => list.length > 1);
  expect(several.length).toBeGreaterThan(0);
  for (const list of several) expect(list).toEqual(list.toSorted((a, b) => b - a));
});

test('skew: its stamps are an hour out, and agreed time is not', () => {
  const { faulty, order } = runWith('skew');
  const hoursOut = ({ timestamp }) => Math.round((timestamp - START_US) / 3.6e9);
  expect(new Set(faulty.flat().map(hoursOut))).toEqual(new Set([-1, 1]));
  expect(new Set(order.map(hoursOut))).toEqual(new Set([0]));
});

test('silent: none of its logs is seen', () => {
  expect(runWith('silent').faulty).toEqual([]);
});

test('censor: it logs everyone but the target, not even by relay', () => {
  const { faulty } = runWith(`censor:${proposers[0].publicKey}`);
  const logged = new Set(faulty.flat().map(({ proposer }) => proposer));
  expect(logged).toEqual(new Set(proposers.slice(1).map(({ publicKey }) => publicKey)));
});

test('front-run: it races one command in five, and logs its own far too early', () => {
  const { faulty, order } = runWith('front-run');
  const isOwn = ({ proposer }) => proposer === attackerKey(keys[0]).publicKey;
  expect(order.filter(isOwn)).toHaveLength(COMMANDS / 5);
  const own = faulty.flat().filter(isOwn);
  expect(own.length).toBeGreaterThan(COMMANDS / 10);
  for (const { timestamp } of own) expect(timestamp).toBeLessThan(START_US - 3e9);
});

test("leave-out: some order-batches lack replica 3's log, after others have named it", () => {
  const named = runWith('leave-out')
    .batches.filter((batch) => batch.length > 0)
    .map((batch) => batch.some(({ author }) => author === 3));
  expect(named.slice(named.indexOf(true))).toContain(false);
});
