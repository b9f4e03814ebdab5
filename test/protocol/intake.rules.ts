import assert from 'node:assert/strict';
import { Pool } from '../../server/mempool/pool.js';
import { keyNamed } from '../simulator/world.js';
import { alone, entryFor, HOUR_MS, Script } from './script.js';

const YEAR_MS = 365 * 24 * HOUR_MS;
const STAMPS = 'server/mempool/stamps.ts';
const INTAKE = 'server/mempool/intake.ts';
const codes = (answers) => answers.map((answer) => answer.code ?? answer.status);

/** Submits commands one by one to replica 0, and returns its answers. */
function answersTo(world, commands, origin = undefined) {
  const answers = commands.map((command) => world.submit(command, [0], origin));
  world.run(5);
  return codes(answers.flat());
}

export const rules = {
  'a command is held back until the earlier ones of its proposer are logged': {
    bug: [INTAKE, 'const heldBack = order.hasGapBefore(claim);', 'const heldBack = false;'],
    run() {
      const world = new Script();
      const [first, second] = [world.command('p', 1), world.command('p', 2)];
      assert.deepEqual(answersTo(world, [second]), ['held']);
      world.machines[0].restart();
      world.order('another proposer');
      assert.deepEqual(world.machines[0].core.proposer(first.proposer).heldBack, [
        { sequence: 2, digest: second.digest },
      ]);
      world.submit(first, [1]);
      world.commit([first, second]);
    },
  },

  'a parked pick does not hide the gap before it': {
    bug: ['server/mempool/pool.ts', 'return inChain(earlier);', 'return inChain(earlier);\n return true;'],
    run() {
      const pool = new Pool(4, undefined, {
        isTaken: (_, sequence) => sequence === 2,
        releasedThrough: () => 0,
      });
      assert.equal(
        pool.followsWithoutGap({ proposer: 'p', sequence: 3 }, () => false),
        false,
      );
      assert.equal(
        pool.followsWithoutGap({ proposer: 'p', sequence: 3 }, (sequence) => sequence === 1),
        true,
      );
    },
  },

  'held-back commands have a limit, and a share for each key': {
    bug: [INTAKE, 'this.heldBudget.shortage(claim,', 'order.backlog.shortage(claim,'],
    run() {
      const world = alone({ tuning: { heldBackCommands: 4, clientShare: 0.5 } });
      const commands = [
        ['a', 2],
        ['a', 3],
        ['a', 4],
        ['b', 2],
        ['c', 2],
        ['d', 2],
        ['d', 1],
      ].map(([name, sequence]) => world.command(name, sequence));
      assert.deepEqual(answersTo(world, commands), [
        'held',
        'held',
        'proposer-share',
        'held',
        'held',
        'held-back-full',
        'accepted',
      ]);
    },
  },

  'a gap that is never filled gives its room back': {
    bug: [INTAKE, 'if (!this.context.isDue(expiresAtMs)) break;', 'break;'],
    run() {
      const world = new Script({ tuning: { heldBackSeconds: 3 } });
      world.submit(world.command('p', 2));
      world.run(2900);
      assert.equal(world.status(0).heldBack.commands, 1);
      world.run(200);
      assert.deepEqual([world.status(0).heldBack.commands, world.status(0).pending], [0, 0]);
      world.checker.checkAtRest();
    },
  },

  'stamps rise even when the clock goes back a little, across a restart too': {
    bug: [STAMPS, 'Math.max(now.wallUs, this.lastUs + 1)', 'now.wallUs'],
    run() {
      const world = new Script();
      world.machines[0].clockSkewMs = 1500;
      world.order('p');
      world.run(100);
      world.machines[0].clockSkewMs = 0;
      world.machines[0].restart();
      world.order('p');
      const [first, second] = world.entriesOf(0);
      assert(second.timestamp > first.timestamp);
    },
  },

  'a slow clock is raised to the agreed stamps, and a fast one raises nobody': {
    bug: [
      'server/mempool/mempool.ts',
      'this.order.stamps.agreed(chains.map((chain) => chain.agreedStampUs));',
      '',
    ],
    run() {
      const world = new Script();
      world.machines[0].clockSkewMs = -HOUR_MS;
      world.machines[1].clockSkewMs = HOUR_MS;
      world.order('p', 2);
      const [slow, right] = [0, 2].map((author) => world.entriesOf(author)[1].timestamp);
      assert(Math.abs(slow - right) < 1e6);
      assert(Math.abs(right - world.machines[2].now().wallUs) < 1e6);
    },
  },

  'clocks that jump and are corrected, one after another, leave agreed time real': {
    bug: [STAMPS, 'return wasSetBack ? dueUs : ', 'return '],
    run() {
      for (const restarts of [false, true]) {
        const world = new Script();
        for (const machine of world.machines) {
          for (const skewMs of [YEAR_MS, 0]) {
            machine.clockSkewMs = skewMs;
            if (restarts) machine.restart();
            world.run(1100);
            world.order('p', 3);
          }
        }
        assert(Math.abs(world.checker.order.at(-1).timestamp - world.machines[0].now().wallUs) < 1e6);
      }
    },
  },

  'the last stamp of a clock that has been corrected since raises nobody': {
    bug: [STAMPS, 'Math.min(this.agreedUs, (clocksUs[faults] ?? 0) + TOLERANCE_US)', 'this.agreedUs'],
    run() {
      const world = new Script();
      const [first, second] = world.machines;
      first.clockSkewMs = YEAR_MS;
      world.order('p');
      world.run(100);
      first.clockSkewMs = 0;
      world.run(1100);
      second.clockSkewMs = YEAR_MS;
      // So the first one's latest agreed stamp stays a year ahead.
      world.network.drop = ({ type }, from) => type === 'mempool/pre-order' && from === 0;
      world.order('p', 3);
      assert(Math.abs(world.checker.order.at(-1).timestamp - first.now().wallUs) < 3e6);
    },
  },

  'a floor that one wrong clock and a liar bore out goes when that clock is corrected': {
    bug: [
      STAMPS,
      'Math.max(now.wallUs, floorUs + 1)',
      'Math.max(now.wallUs, (this.most = Math.max(this.most ?? 0, floorUs)) + 1)',
    ],
    run() {
      const world = new Script();
      for (const index of [0, 3]) world.machines[index].clockSkewMs = HOUR_MS;
      world.run(1100);
      world.order('p', 3);
      for (const index of [0, 3]) world.machines[index].clockSkewMs = 0;
      world.run(1100);
      world.order('p', 3);
      world.run(100);
      for (const { index } of world.machines)
        assert(world.entriesOf(index).at(-1).timestamp - world.machines[1].now().wallUs < 3e6);
    },
  },

  "a client's rival for a filled slot is refused": {
    bug: [INTAKE, 'rivals.some((rival) => rival.own || this.held.has(rival))', 'false'],
    run() {
      const world = alone();
      const commands = ['a', 'b', 'a'].map((text) => world.command('p', 1, text));
      assert.deepEqual(answersTo(world, commands), ['accepted', 'slot-conflict', 'accepted']);
    },
  },

  'a rival that comes by relay is logged': {
    bug: [
      INTAKE,
      'if (author >= 0) {',
      'if (author >= 0 && !order.fills(candidate.proposer, candidate.sequence)) {',
    ],
    run() {
      const world = new Script();
      world.submit(world.command('p', 1, 'left'), [0, 1]);
      world.submit(world.command('p', 1, 'right'), [2, 3]);
      world.until('one rival wins', () => world.checker.order.length === 1);
      world.order('p');
      world.run(100);
      world.checker.checkAtRest();
    },
  },

  'a repeat gets the same position, after a restart too, and a late rival is refused': {
    bug: ['server/mempool/mempool.ts', 'if (!pool.isTaken(command)) {', 'if (true) {'],
    run() {
      const world = new Script();
      world.order('p', 2);
      world.machines[0].restart();
      const answers = [
        world.submit(world.command('p', 2), [0]),
        world.submit(world.command('p', 2, 'rival'), [0]),
      ];
      world.run(100);
      assert.deepEqual(answers[0], [{ status: 'committed', position: 2 }]);
      assert.deepEqual(codes(answers[1]), ['slot-conflict']);
    },
  },

  'a command needs its proposer’s signature': {
    bug: ['server/mempool/admission.ts', '() => verifySignature(', '() => true || verifySignature('],
    run() {
      const world = alone();
      const forged = world.command('p', 1);
      forged.body[5] ^= 1;
      const answers = answersTo(world, [forged, world.command('p', 1), forged]);
      assert.deepEqual(answers, ['bad-signature', 'accepted', 'bad-signature']);
    },
  },

  'only listed proposers get in, from clients and from other replicas alike': {
    bug: ['server/mempool/body-fetcher.ts', 'misfit ?? ', ''],
    run() {
      const world = alone({ cluster: { proposers: [keyNamed('member').publicKey] } });
      const stranger = world.command('stranger', 1);
      assert.deepEqual(answersTo(world, [world.command('member', 1), stranger]), [
        'accepted',
        'proposer-not-allowed',
      ]);
      assert.equal(world.offerLog([stranger]), false);
    },
  },

  'a replica refuses clients before it passes its backlog, and no key or connection fills it': {
    bug: [
      'server/mempool/receive-order.ts',
      'if (!entry.source) this.backlog.charge(candidate, connection);',
      '',
    ],
    run() {
      const world = alone({ limits: { backlogCommands: 4 }, tuning: { clientShare: 0.5 } });
      const from = (connection, ...slots) =>
        answersTo(
          world,
          slots.map((slot) => world.command(...slot)),
          { connection, sentToAll: true },
        );
      assert.deepEqual(from('x', ['a', 1], ['a', 2], ['b', 1]), ['accepted', 'accepted', 'connection-share']);
      assert.deepEqual(from('y', ['a', 3], ['b', 1], ['c', 1]), ['proposer-share', 'accepted', 'accepted']);
      assert.deepEqual(from('z', ['d', 1], ['d', 2]), ['backlog-full', 'held']);
    },
  },

  'a released command waits for room like any other': {
    bug: [INTAKE, 'if (this.shortageFor(candidate, origin)) return false;', ''],
    run() {
      const world = new Script({ limits: { backlogCommands: 4 }, tuning: { clientShare: 1 } });
      const commands = [9, 8, 7, 6, 5, 4, 3, 2, 1].map((sequence) => world.command('p', sequence));
      for (const command of commands) world.submit(command, [0]);
      world.commit(commands);
    },
  },

  'a command that was replayed early on a full connection takes its place when its own client sends it': {
    bug: [INTAKE, 'this.tryToLog(known, origin)', 'this.tryToLog(known)'],
    run() {
      const world = alone({ limits: { backlogCommands: 16 } });
      const [first, second] = [1, 2].map((sequence) => world.command('victim', sequence));
      const filler = [1, 2, 3, 4].map((sequence) => world.command('attacker', sequence));
      answersTo(world, [...filler, second], { connection: 'theirs', sentToAll: true });
      answersTo(world, [first, second], { connection: 'own', sentToAll: true });
      assert.equal(world.machines[0].core.proposer(first.proposer).nextSequence, 3);
    },
  },

  'relay is free: a full replica still logs what is certified': {
    bug: [
      INTAKE,
      'if (author >= 0) {',
      'if (author >= 0 && !order.backlog.shortage(candidate, undefined)) {',
    ],
    run() {
      const world = new Script({ limits: { backlogCommands: 4 } });
      const commands = Array.from({ length: 16 }, (_, i) => world.command(`p${i}`, 1));
      for (const [i, command] of commands.entries()) world.submit(command, [i % 4]);
      world.commit(commands);
    },
  },

  'a command that reached one replica is relayed': {
    bug: ['server/mempool/mempool.ts', 'this.intake.relay(candidate);', ''],
    run() {
      const world = new Script();
      const command = world.command('p', 1);
      world.submit(command, [2]);
      world.commit([command]);
      assert.deepEqual(world.entriesOf(0)[0].source, { author: 2, number: 1 });
    },
  },

  'relay is checked again after a restart': {
    bug: [
      'server/mempool/certified-logs.ts',
      'for (const stored of page) this.index(this.parse(stored));',
      'for (const stored of page) chain.append(this.parse(stored));',
    ],
    run() {
      const world = alone();
      const command = world.command('p', 1);
      world.tell(
        3,
        0,
        { type: 'mempool/logs', author: 3, logs: [world.certifiedLog(3, [entryFor(command)])] },
        100,
      );
      world.machines[0].restart();
      world.tell(3, 0, { type: 'mempool/bodies', author: 3, bodies: [command.body] });
      assert.equal(world.heard('mempool/pre-order')[0]?.proposal.log.entries[0].digest, command.digest);
    },
  },

  'a command that is only proposed is not relayed': {
    bug: [
      'server/mempool/voter.ts',
      'pin.voted = true;',
      'pin.voted = true; for (const c of pin.candidates) c.loggedIn[this.author] = log.number;',
    ],
    run() {
      const world = alone();
      const command = world.command('p', 1);
      assert(world.offerLog([command]));
      assert.deepEqual(world.heard('mempool/pre-order'), []);
      world.submit(command, [0]);
      world.run(5);
      assert.equal(world.status(0).backlog.commands, 1);
      assert.equal(world.heard('mempool/pre-order')[0].proposal.log.entries[0].source, undefined);
    },
  },

  'an accepted command survives a crash before its log is signed, in its place': {
    bug: [
      'server/mempool/mempool.ts',
      'for (const { candidate, entry } of unsigned) this.order.requeue(candidate, entry);',
      '',
    ],
    run() {
      const world = new Script();
      world.network.drop = ({ type }) => type === 'mempool/vote';
      const commands = ['c', 'a', 'b'].map((name) => world.command(name, 1));
      for (const command of commands) assert.deepEqual(answersTo(world, [command]), ['accepted']);
      world.machines[0].restart();
      world.network.drop = undefined;
      world.commit(commands);
      assert.deepEqual(
        world.entriesOf(0).map(({ digest }) => digest),
        commands.map(({ digest }) => digest),
      );
    },
  },
};
