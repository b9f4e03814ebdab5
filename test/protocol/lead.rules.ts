// One author's own commands must not make every wave as slow as it is at peak load.

import assert from 'node:assert/strict';
import { logStatement } from '../../server/mempool/log.js';
import { alone, entryFor, Script } from './script.js';

const LEAD = 'server/mempool/lead.ts';
const batch = (count, make) => Array.from({ length: count }, (_, i) => make(i));

/** How long replica 0 takes to vote for puppet 3's second log, which follows the first at once. */
function msUntilVote(world, commands) {
  const opener = world.command('opener', 1);
  assert(world.offerLog([opener]));
  const first = world.certifiedLog(3, [entryFor(opener)]);
  first.certificate = world.certify(logStatement(world.cluster.id, first), [0, 1, 3]);
  world.tell(3, 0, { type: 'mempool/order', head: first });
  const startMs = world.agenda.nowMs;
  world.offerLog(commands, undefined, { number: 2, previous: first.digest });
  const votes = () => world.heard('mempool/vote', ({ number }) => number === 2);
  world.until('it votes', () => votes().length > 0);
  return votes()[0].atMs - startMs;
}

const sizesOfLogs = (world, author) =>
  world
    .heard('mempool/pre-order', ({ from, to }) => from === author && to === (author + 1) % 4)
    .map(({ proposal }) => proposal.log.entries.length);

/** Puppet 3 floods replica 0 as a client, and offers a log of its own commands. A probe must commit within 100 ms. */
function besideFlood(ownCommands) {
  const world = new Script({ puppets: [3] });
  world.network.delayMs = () => 0.5;
  world.order('warm-up', 12);
  const tellAll = (message) => batch(3, (to) => world.tell(3, to, message, 0));
  const first = world.certifiedLog(3, []);
  const offer = (commands, name) => {
    const entries = commands.map((command) => entryFor(command));
    tellAll(world.preOrder(3, entries, name));
    world.run(1);
    tellAll({ type: 'mempool/bodies', author: 3, bodies: commands.map(({ body }) => body) });
  };
  offer([]);
  world.run(2);
  tellAll({ type: 'mempool/order', head: first });
  const own = batch(ownCommands, (i) => world.command('own', i + 1));
  if (ownCommands > 0) offer(own, { number: 2, previous: first.digest });
  for (const command of batch(150, (i) => world.command('p', i + 1))) world.submit(command, [0]);
  world.run(1);
  const probe = world.command('probe', 1);
  world.submit(probe);
  world.commit([probe], 100);
  return world;
}

export const rules = {
  "a log that runs far ahead of the others' backlogs waits for its vote, but gets it": {
    bug: ['server/mempool/voter.ts', '!this.isWithinLead(log) || ', ''],
    run() {
      const [small, large] = [30, 300].map((count) => {
        const world = alone();
        return msUntilVote(
          world,
          batch(count, (i) => world.command('p', i + 1)),
        );
      });
      assert(small < 15 && large > 500 && large < 560);
    },
  },

  'a sealed command counts once for each member': {
    bug: [LEAD, '? this.context.replicas : 1', '? 1 : 1'],
    run() {
      const world = alone({ cluster: { sealing: 'allowed' } });
      assert(
        msUntilVote(
          world,
          batch(50, (i) => world.sealed('p', i + 1)),
        ) > 100,
      );
    },
  },

  'an honest author that alone is flooded signs small logs, so that its votes never wait': {
    bug: ['server/mempool/author.ts', 'this.withinLead(introduced)', 'introduced.length'],
    run() {
      const world = new Script();
      world.order('warm-up');
      const flood = batch(600, (i) => world.command('p', i + 1));
      for (const command of flood) world.submit(command, [0]);
      world.commit(flood.slice(-1), 400);
      assert(Math.max(...sizesOfLogs(world, 0)) < 100);
    },
  },

  'a flood at an author that the quorum needs does not hold up other clients': {
    bug: [LEAD, 'if (!candidate.loggedIn[author])', 'if (false)'],
    run() {
      const sealedTo = (world, replica) =>
        batch(300, (i) => world.submit(world.sealed('p', i + 1), [replica]));
      const floods = [
        [[3], (world) => batch(500, (i) => world.submit(world.command('p', i + 1), [0]))],
        [[3], (world) => sealedTo(world, 0)],
        [
          [],
          (world) => [
            sealedTo(world, 0),
            batch(64, (i) => world.submit(world.signed('q', i + 1, [new Uint8Array(250_000)]), [1])),
          ],
        ],
      ];
      for (const [puppets, flood] of floods) {
        const world = new Script({ puppets, cluster: { sealing: 'allowed' } });
        world.network.delayMs = () => 0.5;
        world.order('warm-up', 12);
        flood(world);
        world.run(1);
        const probe = world.command('probe', 1);
        world.submit(probe);
        world.commit([probe], 100);
      }
    },
  },

  'a faulty author does not get its lead lifted by flooding an honest one': {
    bug: [LEAD, ' + this.deferMs(author, units, candidate)', ''],
    run() {
      const world = besideFlood(1000);
      const votes = world.heard('mempool/vote', ({ to, number }) => to === 3 && number === 2);
      assert.equal(votes.length, 0);
    },
  },

  'an author that wants less, and then logs nothing, does not keep a flooded one waiting': {
    bug: [LEAD, 'Math.max(0, units - enough) * DEFER_MS_A_UNIT', 'Number(units > enough) * 1e9'],
    run: () => void besideFlood(0),
  },

  'a load that reaches every replica is not held to that lead': {
    bug: [LEAD, '+ 2 * others', ''],
    run() {
      const world = new Script();
      world.order('warm-up');
      const flood = batch(900, (i) => world.command('p', i + 1));
      for (const command of flood) world.submit(command);
      world.commit(flood.slice(-1));
      assert(Math.max(...sizesOfLogs(world, 0)) > 300);
    },
  },
};
