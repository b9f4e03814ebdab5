// Whole replicas in one process, one of them wrapped, on a simulated clock and network.
import { expect, onTestFinished, test } from 'vitest';
import { utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { clusterId, DEFAULT_LIMITS } from '../../sdk/protocol/cluster.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import { firstEpoch } from '../../sdk/protocol/epochs/epoch.js';
import { contentOf } from '../../sdk/protocol/sealing/record.js';
import { Seal, sealingTerms } from '../../sdk/protocol/sealing/seal.js';
import { decodeOrderBatch } from '../../server/consensus/order-batch.js';
import { DEFAULT_TUNING } from '../../server/context/tuning.js';
import { signCommand, signingKey } from '../../server/crypto/ed25519.js';
import { sodiumPrimitives } from '../../server/crypto/sealing.js';
import { SignatureListScheme } from '../../server/crypto/signature-list.js';
import { decodeLog } from '../../server/mempool/log.js';
import { score } from '../../server/race/score.js';
import { Replica } from '../../server/replica/replica.js';
import { parseFault } from '../../server/simulation/fault.js';
import { createFaultyCore } from '../../server/simulation/faulty.js';
import { attackerKey } from '../../server/simulation/front-runner.js';
import { checkPromises } from '../../server/simulation/promises.js';
import { Random } from '../../server/simulation/random.js';
import { Timeline } from '../../server/simulation/timeline.js';
import { IN_MEMORY, Store } from '../../server/storage/store.js';

const COMMANDS = 120;
const START_US = 1_800_000_000_000_000;
const keyOf = (byte) => signingKey(new Uint8Array(32).fill(byte));
const keys = [1, 2, 3, 4].map(keyOf);
const proposers = [11, 12, 13].map(keyOf);
const common = {
  nonce: ZERO_HASH,
  strategy: 'anchor',
  certificates: 'ed25519',
  application: 'none',
  limits: DEFAULT_LIMITS,
  replicas: keys.map(({ publicKey }) => ({ key: publicKey })),
};

/**
 * Runs a workload with replica 0 faulty, and checks the promises on what replica 1 then holds. With `sealing`, the
 * clients seal, and `leadMs` is how much nearer they are to replica 0 than to the others.
 */
function runWith(fault, { sealing, leadMs = 0, leakedKeys = [], commands = COMMANDS, burst = 6 } = {}) {
  const terms = sealing ? { ...common, format: 2, strategy: 'anchor-high', sealing } : common;
  const cluster = firstEpoch({ ...terms, id: clusterId(terms) });
  const timeline = new Timeline();
  const random = new Random(1);
  const now = () => ({ elapsedMs: timeline.nowMs, wallUs: START_US + Math.round(timeline.nowMs * 1000) });
  const submit = (command) => {
    for (const replica of keys.keys()) {
      const atMs = timeline.nowMs + 1 + 3 * random.next() + (replica > 0 ? leadMs : 0);
      timeline.at(atMs, () => cores[replica].submit(command, { sentToAll: true }, now()));
    }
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
    return createFaultyCore(options, now(), parseFault(fault), { leakedKeys });
  });
  cores.forEach((core, self) => {
    for (const peer of keys.keys()) if (peer !== self) core.linkChanged(peer, true, now());
  });

  const victims = Array.from({ length: commands }, (_, i) => {
    const [key, sequence, request] = [proposers[i % 3], 1 + Math.floor(i / 3), utf8(`request ${i}`)];
    const seal = new Seal(sodiumPrimitives, sealingTerms(cluster), { proposer: key.publicKey, sequence });
    const requests = sealing ? seal.close([request], new Uint8Array(32).fill(i)).pieces : [request];
    const command = signCommand(cluster.id, key, sequence, requests);
    timeline.at(18 * Math.floor(i / burst), () => submit(command));
    return { request, digest: command.digest };
  });
  const order = [];
  const isSettled = () =>
    order.length >= commands &&
    cores.slice(fault === 'silent' ? 1 : 0).every((core) => core.status().pending === 0);
  for (let ms = 0; ms < 20_000 && !(ms > (18 / burst) * commands + 10 && isSettled()); ms++) {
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
  expect(order.length).toBeGreaterThanOrEqual(commands);
  expect(
    checkPromises(
      honest.map((logs) => logs.flat()),
      order,
    ),
  ).toEqual([]);
  const batches = stores[1].consensus
    .decisions(1, 10_000, 2 ** 30)
    .map(({ payload }) => decodeOrderBatch(payload, 4));
  const contents = order.map((commitment) => {
    const signed = requestsOf(stores[1].bodies.readCommitted(commitment.digest));
    return { ...commitment, ...contentOf(sodiumPrimitives, cluster, commitment, signed, commitment.results) };
  });
  const placed = victims.map((victim) => ({
    ...victim,
    position: stores[1].commitments.positionOf(victim.digest),
  }));
  return { faulty, order, batches, races: score(placed, contents) };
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

test('front-run: it races every command, and logs its own far too early', () => {
  const { faulty, order, races } = runWith('front-run');
  expect(races).toMatchObject({ read: COMMANDS, blind: 0 });
  const isOwn = ({ proposer }) => proposer === attackerKey(keys[0]).publicKey;
  expect(order.filter(isOwn)).toHaveLength(COMMANDS);
  const own = faulty.flat().filter(isOwn);
  expect(own.length).toBeGreaterThan(COMMANDS / 10);
  for (const { timestamp } of own) expect(timestamp).toBeLessThan(START_US - 3e9);
});

// Larger bursts of sealed commands would pass what a replica takes by forward from one peer.
const NEAR = { leadMs: 20, commands: 30, burst: 2 };

test.each([
  ['wins every plain race', {}, { won: 30, blind: 0 }],
  [
    'opens sealed victims too late, and is ahead only blind',
    { sealing: 'allowed' },
    { won: 0, blindAhead: 30 },
  ],
  ['beats sealing with f+1 keys', { sealing: 'allowed', leakedKeys: [keys[2]] }, { won: 30, blind: 0 }],
  ['seals its own commands where it must', { sealing: 'required' }, { won: 0, blind: 0 }],
  ['wins with those too, given f+1 keys', { sealing: 'required', leakedKeys: [keys[3]] }, { won: 30 }],
])('a front-runner that is nearest to the clients %s', (_, options, expected) => {
  expect(runWith('front-run', { ...NEAR, ...options }).races).toMatchObject({ read: 30, ...expected });
});

test("leave-out: some order-batches lack replica 3's log, after others have named it", () => {
  const named = runWith('leave-out')
    .batches.filter((batch) => batch.length > 0)
    .map((batch) => batch.some(({ author }) => author === 3));
  expect(named.slice(named.indexOf(true))).toContain(false);
});
