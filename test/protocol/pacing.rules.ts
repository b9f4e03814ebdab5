import assert from 'node:assert/strict';
import { alone, entryFor, Script } from './script.js';

const WAVE = 'server/mempool/wave.ts';
const MEMPOOL = 'server/mempool/mempool.ts';

/** Gives all replicas three commands a millisecond, and commits them. */
function load(world, durationMs) {
  const commands = [];
  for (let sequence = 1; sequence <= durationMs; sequence++) {
    for (const proposer of ['a', 'b', 'c']) {
      commands.push(world.command(proposer, sequence));
      world.submit(commands.at(-1));
    }
    world.run(1);
  }
  world.commit(commands);
}

/** When each of an author's logs was first sent. */
function signedAtMs(world, author) {
  const sent = world.heard('mempool/pre-order', ({ from, to }) => from === author && to === (author + 1) % 4);
  return [
    ...new Map(sent.reverse().map(({ proposal, atMs }) => [proposal.log.number, atMs])).values(),
  ].reverse();
}

const gapsOf = (times) => times.slice(1).map((atMs, i) => atMs - times[i]);

/** Replica 0 has a log out and three commands, and is offered a log by each author in turn, a millisecond apart. */
function votesFor(authors, unshared = false) {
  const world = alone();
  const commands = ['a', 'b', 'c'].map((proposer) => world.command(proposer, 1));
  for (const command of commands) world.submit(command, [0]);
  world.run(10);
  const startMs = world.agenda.nowMs;
  const entries = commands.map((command) => entryFor(command));
  for (const author of authors) world.tell(author, 0, { ...world.preOrder(author, entries), unshared }, 1);
  world.run(20);
  return world.heard('mempool/vote').map(({ atMs }) => Math.round(atMs - startMs));
}

export const rules = {
  'under load a log waits until the last one is agreed': {
    bug: [MEMPOOL, 'this.wave.isOver ? 0 : stretchMs', '0'],
    run() {
      const world = new Script();
      load(world, 100);
      const { logs, decidedHeight } = world.status(0);
      assert(decidedHeight >= 1.8 * logs[0]);
    },
  },

  'it waits no longer than that': {
    bug: [MEMPOOL, 'this.wave.isOver ? 0 : stretchMs', 'stretchMs'],
    run() {
      const world = new Script();
      load(world, 100);
      assert(Math.max(...gapsOf(signedAtMs(world, 0))) < 30);
    },
  },

  'nor longer than the busy interval, when nothing is agreed': {
    bug: ['server/context/pacing.ts', ', mostMs)', ')'],
    run() {
      const world = new Script();
      world.network.drop = ({ type }) => type.startsWith('engine/');
      for (let i = 0; i < 400; i++) {
        world.submit(world.command('a', i + 1));
        world.run(1);
      }
      const gaps = gapsOf(signedAtMs(world, 0));
      assert(gaps.length >= 3);
      assert.equal(Math.round(Math.max(...gaps)), 100);
    },
  },

  'an author whose log missed the order-batch signs again with the others': {
    bug: [WAVE, 'if (own.number > this.signedBeforeAgreement) return false;', 'return false;'],
    run() {
      // One of them leads that round, and so needs no message.
      for (const late of [0, 1]) {
        const world = new Script();
        world.network.drop = ({ type, head }, from) =>
          type === 'mempool/order' && from === late && head.number === 3;
        load(world, 50);
        const [own, others] = [signedAtMs(world, late), signedAtMs(world, late + 1)];
        assert(Math.abs(own[3] - others[3]) < 3);
      }
    },
  },

  'commands that can never be ordered do not slow the pace': {
    bug: ['server/replica/replica.ts', 'this.mempool.load', 'this.mempool.pool.size'],
    run() {
      const durationMs = (stuck) => {
        const world = new Script({ puppets: [3] });
        const invented = Array.from({ length: stuck }, (_, i) => entryFor(world.command(`x${i}`, 1)));
        for (const replica of [0, 1, 2])
          world.tell(3, replica, { ...world.preOrder(3, invented), unshared: false }, 0);
        for (let i = 0; i < stuck; i++) world.submit(world.command('gap', i + 2), [0, 1, 2]);
        world.run(100);
        const command = world.command('p', 1);
        world.submit(command, [0, 1, 2]);
        const startMs = world.agenda.nowMs;
        world.until('a block', () => world.heard('engine/proposal').length > 0);
        return world.agenda.nowMs - startMs;
      };
      assert.equal(durationMs(30), durationMs(1));
    },
  },

  "the votes for a wave's logs leave together, once the last is in": {
    bug: ['server/mempool/voter.ts', 'link.sendSoon(', 'link.send('],
    run: () => assert.deepEqual(votesFor([1, 2, 3]), [2, 2, 2]),
  },

  'a vote does not wait long for a log that never comes': {
    bug: ['server/replica/outbox.ts', 'this.soonSinceMs + soonMs', 'this.soonSinceMs + (soonMs && 1000)'],
    run() {
      const votes = votesFor([1]);
      assert(votes.length === 1 && votes[0] <= 4);
    },
  },

  'nor at all when the others must relay from that log': {
    bug: [WAVE, 'if (voter.isUnshared) return false;', ''],
    run: () => assert.deepEqual(votesFor([1], true), [0]),
  },
};
