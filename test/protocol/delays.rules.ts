// What keeps one faulty replica from making the others wait.
import assert from 'node:assert/strict';
import { logStatement } from '../../server/mempool/log.js';
import { corrupt } from '../simulator/byzantine.js';
import { read } from '../simulator/wire.js';
import { alone, entryFor, Script } from './script.js';

const PATIENCE = 'server/consensus/patience.ts';
const PACEMAKER = 'server/consensus/hotstuff/pacemaker.ts';
const HOTSTUFF = 'server/consensus/hotstuff/hotstuff.ts';

function withFaulty(behaviour) {
  const world = new Script();
  // Its votes come first, so that it is among those from whom leaders are drawn.
  world.network.delayMs = ({ index }) => (index === 3 ? 0.5 : 1);
  corrupt(world.machines[3], [behaviour]);
  world.machines[3].restart();
  return world;
}

const neverLeads = () => ({
  outgoing: (message) =>
    ['engine/proposal', 'engine/progress'].includes(message.type) ? undefined : message,
});

/** How long each of so many commands took, one after another. */
const durationsOf = (world, count) =>
  Array.from({ length: count }, () => {
    const startMs = world.agenda.nowMs;
    world.order('p');
    return world.agenda.nowMs - startMs;
  });

const timedOutRounds = (world) => [...new Set(world.heard('engine/timeout').map(({ round }) => round))];

export const rules = {
  'a leader is awaited for a few round trips, not for the whole timeout': {
    bug: [PACEMAKER, 'this.patience.waitMs(wait.leader, wait.gatherMs)', 'Infinity'],
    run() {
      const world = withFaulty(neverLeads);
      assert(Math.max(...durationsOf(world, 20)) < 100);
      assert(timedOutRounds(world).length > 0);
    },
  },

  'a leader that let a round time out is awaited less': {
    bug: [PATIENCE, 'waitMs * SUSPECTS_PART', 'waitMs'],
    run() {
      const world = withFaulty(neverLeads);
      durationsOf(world, 10);
      world.said = [];
      assert(durationsOf(world, 20).reduce((sum, ms) => sum + ms) < 20 * 30);
      assert(timedOutRounds(world).length > 0);
    },
  },

  "an honest leader's round does not time out because the next leader keeps the QC": {
    bug: [HOTSTUFF, 'this.link.broadcast(encodeHotStuffMessage(this.lastVote));', ';'],
    run() {
      const world = withFaulty(neverLeads);
      durationsOf(world, 20);
      const honestRounds = world.heard('engine/proposal').map(({ proposal }) => proposal.block.round);
      assert.deepEqual(
        timedOutRounds(world).filter((round) => honestRounds.includes(round)),
        [],
      );
    },
  },

  'nor because an author kept its certificate from that leader': {
    bug: [HOTSTUFF, 'this.host.remind(leader);', ';'],
    run() {
      const world = new Script({ puppets: [3] });
      do {
        world.order('p');
        world.run(200);
      } while (world.status(0).leader === 3);
      const { round, leader } = world.status(0);
      const { log } = world.preOrder(3, []).proposal;
      world.network.drop = ({ type }) => type === 'replica/heartbeat' || type === 'mempool/fetch-logs';
      const others = [0, 1, 2].filter((index) => index !== leader);
      for (const to of others) world.tell(3, to, world.preOrder(3, []));
      const head = {
        ...log,
        certificate: world.certify(logStatement(world.cluster.epochId, log), [...others, 3]),
      };
      for (const to of others) world.tell(3, to, { type: 'mempool/order', head }, 0);
      world.run(200);
      assert(world.status(0).round > round && !timedOutRounds(world).includes(round));
    },
  },

  'nor because the next leader does both': {
    bug: [PACEMAKER, 'this.hurried === whom', 'this.hurried'],
    run() {
      const world = withFaulty(() => ({}));
      const { engine } = world.machines[0].replica;
      const leaderOf = (ahead) => engine.standing.leaders.of(engine.status().round + ahead);
      for (let left = 50; leaderOf(0) === 3 || leaderOf(1) !== 3; left--) {
        assert(left > 0);
        world.order('p');
        world.run(20);
      }
      const [{ round }, leader] = [engine.status(), leaderOf(0)];
      world.network.drop = ({ type }, from, to) =>
        from === 3 &&
        (type.startsWith('engine/') ||
          type === 'replica/heartbeat' ||
          (type === 'mempool/order' && to === leader));
      world.run(500);
      world.tell(0, 3, { type: 'replica/nudge' }, 300);
      assert.equal(world.heard('engine/timeout', ({ from }) => from !== 3)[0].round, round + 1);
    },
  },

  'bodies that come late do not stretch the round trip': {
    bug: ['server/replica/pinger.ts', 'roundTrip.pings.add(nowMs - ping.atMs);', ''],
    run() {
      const world = new Script({ puppets: [3] });
      for (let sequence = 1; sequence < 10; sequence++) {
        const command = world.command('p', sequence);
        world.submit(command, [0], { sentToAll: true });
        world.commit([command]);
      }
      const { roundTrip } = world.machines[0].replica.context;
      assert(roundTrip.logs.ms > 10 && roundTrip.ms < 6);
    },
  },

  'the wait grows when blocks are slower than logs': {
    bug: [PATIENCE, 'this.change(1);', ''],
    run() {
      const world = new Script();
      const send = world.network.send.bind(world.network);
      world.network.send = (from, to, bytes) =>
        world.agenda.after(read(bytes, 4).type === 'engine/proposal' ? 150 : 0, () => send(from, to, bytes));
      world.order('p', 3);
    },
  },

  'a peer that claims much and never answers does not hold up a fetch': {
    bug: ['server/context/pursuit.ts', 'asked.size > context.faults', 'asked.size > 0'],
    run() {
      const world = alone();
      const heartbeat = (number) => ({ position: 0, decidedHeight: 0, wallUs: 0, logs: [0, 0, 0, number] });
      world.tell(3, 0, { type: 'replica/heartbeat', heartbeat: heartbeat(1e9) }, 100);
      world.tell(1, 0, { type: 'replica/heartbeat', heartbeat: heartbeat(1) }, 30);
      assert.deepEqual(
        world.heard('mempool/fetch-logs').map(({ to }) => to),
        [3, 1],
      );
    },
  },

  'a peer that was slow with bodies is not waited for again': {
    bug: ['server/mempool/first-tries.ts', 'this.distrustedUntilMs.set(peer, nowMs + DISTRUST_MS);', ';'],
    run() {
      const world = withFaulty(({ send, after }) => ({
        outgoing(message, to) {
          if (message.type !== 'mempool/bodies' || to !== 2) return message;
          after(90, () => send(to, message));
        },
      }));
      const durations = [1, 2].map((sequence) => {
        const [command, startMs] = [world.command('p', sequence), world.agenda.nowMs];
        world.submit(command, [3]);
        world.commit([command]);
        const durationMs = world.agenda.nowMs - startMs;
        world.run(200);
        return durationMs;
      });
      assert(durations[0] > 90 && durations[1] < 45);
    },
  },

  "one author's large backlog does not stretch the others' pace": {
    bug: ['server/mempool/mempool.ts', 'backlogs[this.context.faults]', 'backlogs[0]'],
    run() {
      const world = alone();
      const entries = Array.from({ length: 50 }, (_, i) => entryFor(world.command(`p${i}`, 1)));
      const loads = [3, 2].map((author) => {
        world.tell(author, 0, { type: 'mempool/logs', author, logs: [world.certifiedLog(author, entries)] });
        return world.machines[0].replica.mempool.load;
      });
      assert.deepEqual(loads, [0, 50]);
    },
  },
};
