import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { FormatError } from '../../sdk/protocol/errors.js';
import { GENESIS_QC, readDecision } from '../../server/consensus/hotstuff/block.js';
import { decodeOrderBatch, encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { CHANNELS } from '../../server/replica/messages.js';
import { decodeSnapshotMessage, encodeSnapshotMessage } from '../../server/snapshots/messages.js';
import { CODECS, write } from '../simulator/wire.js';
import { isAboutSnapshots, PruningScript } from './pruned.js';
import { alone, entryFor, Script } from './script.js';

/** Real messages of every kind, from a cluster that times out, relays, catches up and recovers. */
function conversation() {
  const world = new Script();
  world.machines[1].crash();
  world.submit(world.command('p', 1), [0]);
  world.order('q', 70);
  world.machines[1].loseDisk();
  world.machines[1].start({ recover: true });
  world.run(3000);
  const byType = new Map();
  for (const message of world.said)
    byType.set(message.type, [...(byType.get(message.type) ?? []).slice(-3), write(message)]);
  return { world, byType, samples: [...byType.values()].flat() };
}

const { world, byType, samples } = conversation();

/** A real message with a few bytes changed, or cut short. */
const damaged = (originals) =>
  fc
    .tuple(
      fc.constantFrom(...originals),
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 }),
      fc.option(fc.nat(), { freq: 2 }),
      fc.boolean(),
    )
    .map(([original, edits, cut, early]) => {
      const bytes = Buffer.from(original);
      for (const [at, value] of edits) bytes[at % Math.min(bytes.length, early ? 60 : 1e9)] = value;
      return cut === null ? bytes : bytes.subarray(0, cut % (bytes.length + 1));
    });

/** The decoded value, or undefined for a FormatError. Any other error fails the test. */
function tryDecode(decode) {
  try {
    return decode();
  } catch (error) {
    if (error instanceof FormatError) return undefined;
    throw error;
  }
}

describe('decoders', () => {
  test('the samples cover every kind of message', () => {
    expect(byType.size).toBe(23);
  });

  test('a message decodes to what encodes to it again, or is refused as malformed', () => {
    const check = (bytes) => {
      const [decode, encode] = CODECS[CHANNELS[bytes[0]]] ?? [];
      const message = decode && tryDecode(() => decode(bytes.subarray(1), 4));
      return !message || Buffer.compare(encode(message), bytes.subarray(1)) === 0;
    };
    expect(samples.every(check)).toBe(true);
    fc.assert(fc.property(fc.oneof(damaged(samples), fc.uint8Array()), check), { seed: 1, numRuns: 10_000 });
  });

  test('a damaged order-batch or proof is refused as malformed, or is a different one', () => {
    const decision = world.machines[0].store.consensus.nextDecision(3);
    const original = readDecision(decision, 4);
    const batches = fc.property(damaged([decision.payload]), (bytes) => {
      const batch = tryDecode(() => decodeOrderBatch(bytes, 4));
      return !batch || bytes.length === 0 || Buffer.compare(encodeOrderBatch(batch), bytes) === 0;
    });
    const proofs = fc.property(damaged([decision.proof]), (proof) => {
      fc.pre(Buffer.compare(proof, decision.proof) !== 0);
      expect(tryDecode(() => readDecision({ ...decision, proof }, 4))).not.toEqual(original);
    });
    for (const property of [batches, proofs]) fc.assert(property, { seed: 2, numRuns: 1000 });
  });

  test('no message from a member crashes a replica, or stops the cluster', () => {
    const target = new Script({ puppets: [3], seed: 2 });
    const hostile = fc.sample(fc.oneof(damaged(samples), damaged(samples), fc.uint8Array()), {
      seed: 3,
      numRuns: 4000,
    });
    target.order('q', 3);
    for (const [i, bytes] of hostile.entries()) {
      target.machines[i % 3].loop.receive(3, bytes);
      target.run(0.2);
    }
    target.order('r', 3);
    expect(target.checker.order).toHaveLength(6);
  });
});

describe('messages about snapshots', () => {
  /** The same each time, so that one run's messages fit another's snapshots. */
  function beginJoin() {
    const world = new PruningScript();
    world.leaveBehind().start();
    return world;
  }
  const joined = beginJoin();
  joined.awaitJoin();
  const said = joined.said.filter((message) => isAboutSnapshots(message) && message.from * message.to === 0);
  const originals = said.map(write);

  test('decode to what encodes to them again, or are refused as malformed', () => {
    expect(new Set(said.map(({ type }) => type)).size).toBe(5);
    const check = (bytes) => {
      const message = tryDecode(() => decodeSnapshotMessage(bytes));
      return !message || Buffer.compare(encodeSnapshotMessage(message).subarray(1), bytes.subarray(1)) === 0;
    };
    expect(originals.every(check)).toBe(true);
    fc.assert(fc.property(damaged(originals), check), { seed: 4, numRuns: 3000 });
  });

  test('from a faulty member neither crash a joiner or its source, nor mislead them', () => {
    const target = beginJoin();
    target.network.delayMs = () => 20;
    for (const [i, bytes] of fc.sample(damaged(originals), { seed: 5, numRuns: 2000 }).entries()) {
      target.machines[i % 2].loop.receive(3, bytes);
      target.run(0.2);
    }
    target.awaitJoin();
    target.assertLevel();
  });
});

describe('changing any one byte gets it rejected', () => {
  /** `arrange` gives the message, who sends it, and how to tell that replica 0 took it. */
  function expectEveryByteCounts(arrange, unsigned = () => false) {
    const world = alone();
    const { message, from, accepted } = arrange(world);
    const bytes = write(message);
    for (let at = 0; at < bytes.length; at++) {
      if (unsigned(at, bytes)) continue;
      const changed = Buffer.from(bytes);
      changed[at] ^= 1;
      world.machines[0].loop.receive(from, changed);
      world.run(0.2);
      expect(accepted(), `byte ${at} of ${bytes.length}`).toBe(false);
    }
    world.tell(from, 0, message);
    expect(accepted()).toBe(true);
  }

  const sent = (world, type) => () => world.heard(type).length > 0;
  const someLog = (world) => world.certifiedLog(3, [entryFor(world.command('p', 1))]);

  test('a pre-order', () => {
    // The last byte is only a hint on when to fetch.
    expectEveryByteCounts(
      (world) => {
        const command = world.command('p', 1);
        world.submit(command, [0]);
        return {
          from: 3,
          message: world.preOrder(3, [entryFor(command)]),
          accepted: sent(world, 'mempool/vote'),
        };
      },
      (at, bytes) => at === bytes.length - 1,
    );
  });

  test('a vote for a log', () => {
    expectEveryByteCounts((world) => {
      world.submit(world.command('p', 1), [0]);
      world.run(5);
      const { statement } = world.machines[0].replica.mempool.author.proposal;
      const vote = (voter) => ({ type: 'mempool/vote', number: 1, share: world.keys[voter].sign(statement) });
      world.tell(1, 0, vote(1));
      return { from: 2, message: vote(2), accepted: sent(world, 'mempool/order') };
    });
  });

  test('a log certificate', () => {
    expectEveryByteCounts((world) => ({
      from: 3,
      message: { type: 'mempool/order', head: someLog(world) },
      accepted: () => world.machines[0].replica.engine.host.hasWork(),
    }));
  });

  test('a certified log', () => {
    expectEveryByteCounts((world) => ({
      from: 3,
      message: { type: 'mempool/logs', author: 3, logs: [someLog(world)] },
      accepted: () => world.status(0).logs.includes(1),
    }));
  });

  test('a block, with its QC and order-batch', () => {
    expectEveryByteCounts((world) => {
      const block = world.block(2, world.qc(world.block(1, GENESIS_QC)), encodeOrderBatch([someLog(world)]));
      return { from: 2, message: world.proposal(block), accepted: sent(world, 'engine/vote') };
    });
  });

  test('a vote for a block', () => {
    expectEveryByteCounts((world) => {
      const block = world.block(1, GENESIS_QC);
      world.offerBlock(block);
      const { ballot } = world.heard('engine/vote')[0];
      const { share } = world.proposal({ ...block, author: 2 }).proposal;
      return {
        from: 2,
        message: { type: 'engine/vote', ballot, share },
        accepted: () => world.status(0).round > 1,
      };
    });
  });

  test.each([
    ['a QC', (world) => ({ qc: world.qc(world.block(1, GENESIS_QC)) })],
    ['a timeout certificate', (world) => ({ qc: GENESIS_QC, tc: world.tc(1, 0) })],
  ])('%s', (name, progressOf) => {
    const genesisBytes = name === 'a QC' ? 0 : 94;
    expectEveryByteCounts(
      (world) => ({
        from: 1,
        message: { type: 'engine/progress', progress: progressOf(world) },
        accepted: () => world.status(0).round > 1,
      }),
      (at) => at >= 2 && at < genesisBytes,
    );
  });

  test("a checkpoint's signature", () => {
    const world = new Script({ puppets: [3] });
    world.network.drop = ({ type }) => type.startsWith('checkpoints/');
    world.order('p');
    world.run(30);
    const bytes = write(world.heard('checkpoints/signed', ({ from }) => from === 1)[0]);
    for (let at = 0; at < bytes.length; at++)
      world.machines[0].loop.receive(1, Buffer.from(bytes).fill(bytes[at] ^ 1, at, at + 1));
    world.run(5);
    expect(world.status(0).receiptPosition).toBe(0);
    world.machines[0].loop.receive(1, bytes);
    world.run(5);
    expect(world.status(0).receiptPosition).toBe(1);
  });
});
