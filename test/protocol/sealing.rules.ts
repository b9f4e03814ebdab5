// When a replica shows its share of a sealed command, and how every replica comes to the same verdict.

import assert from 'node:assert/strict';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { requestsOf } from '../../sdk/protocol/command.js';
import { decodeResults, encodeResults } from '../../sdk/protocol/results.js';
import { SEALED_TAG } from '../../sdk/protocol/sealing/envelope.js';
import { decodeRecord } from '../../sdk/protocol/sealing/record.js';
import { complaintStatement } from '../../sdk/protocol/sealing/seal.js';
import { GENESIS_QC } from '../../server/consensus/hotstuff/block.js';
import { encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { BUGS } from '../simulator/bugs.js';
import { alone, entryFor, Script } from './script.js';

const OPENER = 'server/sealing/opener.ts';
const OPENING = 'server/sealing/opening.ts';
const EXECUTOR = 'server/execution/executor.ts';

const echo = () => ({
  run: (requests) => encodeResults(requests.map((value) => ({ refused: false, value }))),
});
const terms = (sealing = 'allowed') => ({ cluster: { sealing }, createRunner: echo });
const sealing = (options = {}) => new Script({ ...terms(), ...options });

const textsOf = (results) =>
  decodeResults(results, 2)
    .filter(({ value }) => value.length > 0)
    .map(({ value }) => Buffer.from(value).toString());
const recordAt = (machine, position) => decodeRecord(machine.store.commitments.at(position).results);
const verdictsAt = (world, position) => world.honest.map((machine) => recordAt(machine, position).verdict);

/** The digests that replica 0 has answered for, even when it is asked. */
function answeredBy0(world) {
  world.tell(3, 0, { type: 'sealing/fetch', first: 1 });
  const answers = world.heard('sealing/answers').flatMap(({ answers }) => answers);
  return [...new Set(answers.map(({ digest }) => digest))];
}

/** Shows replica 0 the logs of three puppets, in order-batches. The returned function commits so many of them. */
function chainOf(world, batches, commands) {
  for (const log of batches.flat())
    world.tell(1, 0, { type: 'mempool/logs', author: log.author, logs: [log] });
  for (const author of [1, 2, 3])
    world.tell(1, 0, { type: 'mempool/bodies', author, bodies: commands.map(({ body }) => body) });
  const blocks = [];
  for (const payload of [...batches.map(encodeOrderBatch), undefined])
    blocks.push(
      world.block(blocks.length + 1, blocks.length ? world.qc(blocks.at(-1)) : GENESIS_QC, payload),
    );
  return (count) => {
    const anchor = world.qc(blocks[count]);
    const page = { blocks: blocks.slice(0, count + 1), anchor };
    world.tell(1, 0, { type: 'engine/blocks', page, progress: { qc: anchor } });
  };
}

function submitAndCommit(world, commands) {
  for (const command of commands) world.submit(command);
  world.commit(commands);
}

export const rules = {
  'no answer leaves for a parked pick, or for a block that is only certified': {
    bug: BUGS['answering at the pick'],
    run() {
      const world = alone(terms());
      const [first, second] = [1, 2].map((sequence) => world.sealed('p', sequence));
      const logs = [1, 2, 3].map((author) =>
        world.certifiedLog(author, author === 3 ? [entryFor(second)] : [entryFor(second), entryFor(first)]),
      );
      const late = world.certifiedLog(3, [entryFor(first)], { number: 2, previous: logs[2].digest });
      const decide = chainOf(world, [logs, [late]], [first, second]);
      decide(0);
      assert.deepEqual(answeredBy0(world), []);
      decide(1);
      assert.equal(world.machines[0].store.rule.parked().length, 1);
      assert.deepEqual(answeredBy0(world), []);
      decide(2);
      assert.deepEqual(answeredBy0(world), [first.digest, second.digest]);
    },
  },

  'nor for a rival that lost its slot': {
    bug: [
      'server/mempool/mempool.ts',
      'if (candidate.digest !== pick.digest) this.pool.discard(candidate);',
      'if (candidate.digest !== pick.digest) pick.digest = candidate.digest;',
    ],
    run() {
      const world = alone(terms());
      const [winner, loser] = ['a', 'b'].map((text) => world.sealed('p', 1, { text }));
      const logs = [1, 2, 3].map((author) => world.certifiedLog(author, [entryFor(winner), entryFor(loser)]));
      chainOf(world, [logs], [winner, loser])(1);
      assert.deepEqual(answeredBy0(world), [winner.digest]);
    },
  },

  'answers leave at once, so a lone request takes at most one more delay': {
    bug: [OPENER, '(isLast && this.unsent.length > 0)', 'false'],
    run() {
      const world = sealing();
      world.network.delayMs = () => 100;
      const delaysOf = (command) => {
        world.run(2000);
        const startMs = world.agenda.nowMs;
        submitAndCommit(world, [command]);
        return Math.round((world.agenda.nowMs - startMs) / 100);
      };
      const plain = delaysOf(world.command('p', 1));
      for (const sequence of [2, 3, 4, 5]) assert(delaysOf(world.sealed('p', sequence)) <= plain + 1);
    },
  },

  'a replica that missed the answers fetches the evidence': {
    bug: [OPENER, 'else this.fetchIfDue(isBehind);', ''],
    run() {
      const world = sealing();
      world.network.drop = ({ type }, _from, to) => type === 'sealing/answers' && to === 0;
      submitAndCommit(world, [world.sealed('p', 1, { text: 'secret' })]);
      assert.deepEqual(textsOf(recordAt(world.machines[0], 1).results), ['secret']);
    },
  },

  'answers that were all lost are given again on request': {
    bug: [OPENER, 'else if (own) answers.push(own);', ''],
    run() {
      const world = sealing();
      const command = world.sealed('p', 1);
      world.network.drop = ({ type }) => type === 'sealing/answers';
      world.submit(command);
      world.run(100);
      assert.deepEqual([world.status(0).decidedHeight > 0, world.status(0).position], [true, 0]);
      world.network.drop = undefined;
      world.commit([command]);
    },
  },

  'after a lost disk the stored evidence gives every verdict again': {
    bug: [EXECUTOR, 'if (evidence) store.evidence.add(this.position, evidence);', ''],
    run() {
      const world = sealing();
      const forgeries = [undefined, 'bad boxes', 'a key of small order', 'another epoch', undefined];
      for (const [index, forgery] of forgeries.entries())
        submitAndCommit(world, [world.sealed('p', index + 1, { forgery })]);
      world.machines[0].loseDisk();
      world.machines[0].start({ recover: true });
      world.until('it is back', () => world.machines[0].position === 5);
      assert.deepEqual(
        [1, 2, 3, 4, 5].map((position) => recordAt(world.machines[0], position).verdict),
        ['open', 'void', 'void', 'stale', 'open'],
      );
    },
  },

  'a crash at any step changes no verdict': {
    bug: ['server/mempool/pool.ts', 'candidate.hasEnvelope = hasEnvelope(body);', ''],
    run() {
      for (let effects = 0; effects < 60; effects++) {
        const world = sealing();
        Object.assign(world.machines[0], { effectsLeft: effects, restartAfterMs: 1 });
        submitAndCommit(world, [world.sealed('p', 1), world.sealed('p', 2, { forgery: 'two seeds' })]);
        world.until('it is back', () => world.machines[0].position === 2);
        assert.equal(world.machines[0].store.evidence.page(1, 9).length, 2);
        assert.deepEqual(
          [verdictsAt(world, 1), verdictsAt(world, 2)],
          [Array(4).fill('open'), Array(4).fill('void')],
        );
      }
    },
  },

  'a bad box voids a command, also where the shares that came were good': {
    bug: BUGS['judging a seed without the boxes'],
    run() {
      const world = sealing({ puppets: [3] });
      submitAndCommit(world, [world.sealed('p', 1, { forgery: 'bad boxes', places: [3] })]);
      assert.deepEqual(verdictsAt(world, 1), ['void', 'void', 'void']);
    },
  },

  'one member cannot void a command by complaining twice': {
    bug: [OPENING, 'answer[0] > (list[i - 1]?.[0] ?? -1) && ', ''],
    run() {
      const world = sealing({ puppets: [3] });
      const command = world.sealed('p', 1);
      const complaint = [3, world.keys[3].sign(complaintStatement(world.cluster.id, command.digest))];
      world.network.drop = ({ type }, _from, to) => type.startsWith('sealing/') && to === 0;
      world.submit(command);
      world.until('it asks', () => world.heard('sealing/fetch', ({ from }) => from === 0).length > 0);
      const page = [{ position: 1, evidence: { kind: 'complaint', list: [complaint, complaint] } }];
      world.machines[0].mayHalt = true;
      world.tell(3, 0, { type: 'sealing/evidence', page });
      assert.equal(world.machines[0].halted, undefined);
      world.network.drop = undefined;
      world.commit([command]);
      assert.deepEqual(verdictsAt(world, 1), ['open', 'open', 'open']);
    },
  },

  'where sealing is required, a plain command that a faulty replica logs is ordered, and refused': {
    bug: ['server/execution/results-of.ts', "sealingOf(cluster) === 'required'", 'false'],
    run() {
      const world = new Script({ ...terms('required'), puppets: [3] });
      const command = world.signed('p', 1, [utf8('a'), utf8('b')]);
      const answers = world.submit(command, [0]);
      const preOrder = world.preOrder(3, [entryFor(command)]);
      for (const voter of [1, 2]) {
        world.tell(3, voter, preOrder);
        world.tell(3, voter, { type: 'mempool/bodies', author: 3, bodies: [command.body] });
      }
      world.tell(3, 1, { type: 'mempool/order', head: world.certifiedLog(3, [entryFor(command)]) });
      world.commit([command]);
      assert.equal(answers[0].code, 'sealed-only');
      assert.deepEqual(textsOf(world.machines[0].store.commitments.at(1).results), [
        'sealed-only',
        'sealed-only',
      ]);
    },
  },

  "one stranger's tagged request does not void a plain batch": {
    bug: ['sdk/protocol/sealing/envelope.ts', ' && requestsOf(body).every(isTagged)', ''],
    run() {
      const world = sealing();
      const requests = [SEALED_TAG, utf8('plain')];
      assert.doesNotThrow(() => submitAndCommit(world, [world.signed('p', 1, requests)]));
      assert.equal(textsOf(world.machines[0].store.commitments.at(1).results)[1], 'plain');
    },
  },

  'where sealing is off, an envelope is plain bytes': {
    bug: [EXECUTOR, "if (sealingOf(this.context.cluster) === 'off') return true;", ''],
    run() {
      const world = new Script({ createRunner: echo });
      const command = world.sealed('p', 1);
      submitAndCommit(world, [command]);
      const [{ value }] = decodeResults(world.machines[0].store.commitments.at(1).results, 1);
      assert.deepEqual(Buffer.from(value), Buffer.from(requestsOf(command.body)[0]));
      assert.deepEqual(world.heard('sealing/answers'), []);
    },
  },

  'a large batch is opened over several turns': {
    bug: [OPENER, 'X25519_CALLS_A_TURN = 96', 'X25519_CALLS_A_TURN = 1e9'],
    run() {
      const world = sealing();
      const key = world.keys[0];
      const callsByTurn = new Map();
      world.machines[0].keys[0] = {
        ...key,
        secretWith(point) {
          callsByTurn.set(world.agenda.nowMs, (callsByTurn.get(world.agenda.nowMs) ?? 0) + 1);
          return key.secretWith(point);
        },
      };
      world.machines[0].restart();
      submitAndCommit(
        world,
        Array.from({ length: 120 }, (_, i) => world.sealed('p', i + 1)),
      );
      assert.deepEqual([...callsByTurn.values()], [96, 24]);
    },
  },

  "only so many of a peer's frames are kept for positions that lie ahead": {
    bug: ['server/sealing/early.ts', '.slice(1 - MAX_FRAMES)', ''],
    run() {
      const world = alone(terms());
      const answer = { digest: world.cluster.id, kind: 'share', bytes: new Uint8Array(32) };
      for (let position = 1; position <= 100; position++)
        world.tell(3, 0, { type: 'sealing/answers', answers: [{ ...answer, position }] }, 1);
      assert.equal(world.machines[0].replica.sealing.early.takeAnswers(100).length, 64);
    },
  },
};
