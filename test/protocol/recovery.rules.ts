import assert from 'node:assert/strict';
import { GENESIS_QC } from '../../server/consensus/hotstuff/block.js';
import { HEARTBEAT_MS } from '../../server/replica/replica.js';
import { corrupt } from '../simulator/byzantine.js';
import { alone, entryFor, Script } from './script.js';

const RECOVERY = 'server/replica/recovery.ts';
function recover(world, index, backup = undefined) {
  world.machines[index].loseDisk(backup);
  world.machines[index].start({ recover: true });
  world.until('it recovers', () => !world.status(index).recovering);
}

export const rules = {
  'a recovered replica takes up its chain, the outstanding log included': {
    bug: [RECOVERY, 'if (complete[0]?.proposal) mempool.takeUp(complete[0].proposal);', ''],
    run() {
      const world = new Script();
      world.order('p', 2);
      world.network.drop = ({ type }, _from, to) => type === 'mempool/vote' && to === 0;
      const [outstanding, next] = [world.command('p', 3), world.command('q', 1)];
      world.submit(outstanding, [0]);
      world.run(20);
      recover(world, 0);
      world.network.drop = undefined;
      world.submit(next, [0]);
      world.commit([outstanding, next]);
    },
  },

  'an outstanding log whose bodies went with the disk does not wedge the chain': {
    bug: [RECOVERY, 'mempool.voters.get(peer)?.forgetUnvoted();', ''],
    run() {
      const world = new Script();
      world.network.drop = ({ type }) => type === 'mempool/bodies';
      world.submit(world.command('lost', 1), [0]);
      world.run(20);
      recover(world, 0);
      world.network.drop = undefined;
      const command = world.command('p', 1);
      world.submit(command, [0]);
      world.commit([command]);
    },
  },

  'a recovered replica abstains from the logs that it may have voted for, across a restart too': {
    bug: [RECOVERY, 'this.proposed[author] ?? 0) + 1,', 'this.proposed[author] ?? 0),'],
    run() {
      const world = new Script({ puppets: [3] });
      const [a, b] = ['a', 'b'].map((name) => world.command(name, 1));
      assert(world.offerLog([a]));
      world.machines[0].loseDisk();
      world.machines[0].start({ recover: true });
      world.run(5);
      const report = world.heard('replica/report')[0].report;
      world.tell(3, 0, { type: 'replica/report', report });
      assert.equal(world.status(0).recovering, false);
      world.run(HEARTBEAT_MS);
      world.machines[0].restart();
      assert.equal(world.offerLog([b]), false);
    },
  },

  'a recovered replica abstains from the rounds that it may have voted in, and then votes again': {
    bug: [
      'server/consensus/hotstuff/hotstuff.ts',
      'Math.max(pacemaker.round + 1, safety.lastVotedRound)',
      'pacemaker.round - 1',
    ],
    run() {
      const world = new Script();
      world.order('p', 2);
      world.run(100);
      const backup = world.machines[0].backup();
      world.order('p', 2);
      world.run(100);
      const { round } = world.status(1);
      recover(world, 0, backup);
      world.said = [];
      world.order('p', 2);
      world.machines[1].retire();
      world.order('p', 2);
      const rounds = world.said
        .filter(({ from }) => from === 0)
        .map((message) => (message.ballot ?? message.proposal?.block)?.round);
      assert.equal(Math.min(...rounds.filter(Boolean)) > round + 1, true);
    },
  },

  'on an idle cluster a recovered replica gets back by itself, so that disks can be replaced in turn': {
    bug: ['server/replica/replica.ts', 'this.mempool.author.nudge();', ';'],
    run() {
      const world = new Script();
      world.order('p', 2);
      for (const index of [0, 1, 2, 3]) {
        recover(world, index);
        world.until('it votes again', () => !world.status(index).abstaining);
      }
      world.machines[0].retire();
      world.order('p', 2);
    },
  },

  'a recovered replica is not back while it abstains from the log of a replica that is down': {
    bug: [RECOVERY, 'this.awaitedAuthors.length > 0', 'this.awaitedAuthors.length >= this.context.faults'],
    run() {
      const world = new Script({ replicas: 7 });
      world.order('p');
      world.machines[6].crash();
      recover(world, 0);
      world.run(15_000);
      assert(world.status(0).abstaining);
      world.machines[6].start();
      world.until('it votes again', () => !world.status(0).abstaining);
    },
  },

  'a recovered replica is not back before its own chain has grown': {
    bug: [RECOVERY, 'this.ownLogToCertify = own.number + 1;', ''],
    run() {
      const world = new Script();
      world.network.drop = ({ type }, _from, to) => type === 'mempool/vote' && to === 0;
      recover(world, 0);
      world.run(5000);
      assert(world.status(0).abstaining);
      world.network.drop = undefined;
      world.until('it votes again', () => !world.status(0).abstaining);
    },
  },

  'a crash just after recovery leaves nobody abstaining for good': {
    bug: [
      'server/consensus/hotstuff/hotstuff.ts',
      'safety.abstainUntilRound;\n    this.standing.save();',
      'safety.abstainUntilRound;',
    ],
    run() {
      const world = new Script();
      world.machines[0].loseDisk();
      world.machines[0].start({ recover: true });
      // A command is answered in every turn, so that each one syncs.
      while (world.status(0).recovering) {
        world.submit(world.command('p', 2), [0]);
        world.run(0.01);
      }
      world.machines[0].restart();
      world.until('it votes again', () => !world.status(0).abstaining);
    },
  },

  "a liar's report neither hides the outstanding log nor holds recovery up": {
    bug: [
      RECOVERY,
      'const complete = outstanding.filter(({ candidates = [] }) => pool.hasBodies(candidates));',
      'const complete = outstanding;',
    ],
    run() {
      for (const [number, isOutstanding] of [
        [1, true],
        [2, true],
        [1, false],
      ]) {
        const world = new Script({ replicas: 7, puppets: [6] });
        world.network.drop = ({ type }, _from, to) => type === 'mempool/vote' && to === 0;
        const [outstanding, next] = [world.command('p', 1), world.command('q', 1)];
        if (isOutstanding) world.submit(outstanding, [0]);
        world.run(20);
        world.machines[0].loseDisk();
        world.machines[0].start({ recover: true });
        world.run(0.5);
        const { nonce } = world.heard('replica/recover')[0];
        const { proposal } = world.preOrder(0, [entryFor(world.command('lost', 1))], { number });
        const engine = world.machines[1].replica.engine.report();
        world.tell(6, 0, {
          type: 'replica/report',
          report: { nonce, engine, heads: [], proposals: [proposal] },
        });
        world.until('it recovers', () => !world.status(0).recovering);
        world.network.drop = undefined;
        world.submit(next, [0]);
        world.commit(isOutstanding ? [outstanding, next] : [next]);
      }
    },
  },

  "a liar's log of a far number does not make abstention last": {
    bug: [RECOVERY, 'isInReach(proposal) && ', ''],
    run() {
      const world = new Script({ replicas: 7 });
      corrupt(world.machines[6], ['overstate-in-reports']);
      world.machines[6].restart();
      world.order('p', 2);
      recover(world, 0);
      world.until('it votes again', () => !world.status(0).abstaining);
    },
  },

  'with f = 3, it waits for slow peers that may have voted for its forgotten log': {
    bug: [RECOVERY, 'mayMissVoters ? AWAIT_VOTERS_MS : AWAIT_ALL_MS', 'AWAIT_ALL_MS'],
    run() {
      const world = new Script({ replicas: 10 });
      const [slow, faulty] = [
        [1, 2],
        [8, 9],
      ];
      const [outstanding, next] = [world.command('p', 1), world.command('q', 1)];
      world.network.drop = ({ type }, _from, to) => type === 'mempool/pre-order' && !slow.includes(to);
      world.submit(outstanding, [0]);
      world.run(20);
      const healAtMs = world.agenda.nowMs + 10_000;
      world.network.drop = ({ type }, from) =>
        faulty.includes(from)
          ? type === 'mempool/vote'
          : slow.includes(from) && world.agenda.nowMs < healAtMs;
      recover(world, 0);
      world.submit(next, [0]);
      world.commit([outstanding, next]);
    },
  },

  'peers that are gone for good hold its chain up for a minute at most': {
    bug: [RECOVERY, 'const AWAIT_VOTERS_MS = 60_000;', 'const AWAIT_VOTERS_MS = Infinity;'],
    run() {
      const world = new Script({ replicas: 10, puppets: [8, 9] });
      world.machines[0].loseDisk();
      world.machines[0].start({ recover: true });
      world.until('it recovers', () => !world.status(0).recovering, 61_000);
    },
  },

  'recovery waits for a quorum of reports, across a restart too': {
    bug: [RECOVERY, 'if (peers < context.quorum) return', 'if (peers < context.quorum - 1) return'],
    run() {
      const world = new Script({ puppets: [3] });
      world.machines[0].loseDisk();
      world.machines[0].start({ recover: true });
      world.run(100);
      world.machines[0].restart();
      world.run(10_000);
      const answers = world.submit(world.command('p', 1), [0]);
      world.run(5);
      assert.equal(answers[0].code, 'recovering');
    },
  },

  'without --recover, its own newer log stops a replica': {
    bug: [
      'server/mempool/mempool.ts',
      'certified: (head) => this.checkOwnSignature(head),',
      'certified: () => {},',
    ],
    run() {
      const world = alone();
      world.machines[0].mayHalt = true;
      world.tell(1, 0, {
        type: 'mempool/order',
        head: world.certifiedLog(0, [entryFor(world.command('p', 1))]),
      });
      assert.equal(world.machines[0].halted?.code, 'stale-disk');
      assert.match(world.machines[0].halted.remedy, /--recover/);
    },
  },

  'without --recover, its own newer vote stops a replica': {
    bug: ['server/consensus/hotstuff/standing.ts', 'this.context.haltForStaleDisk(', 'void ('],
    run() {
      const world = alone();
      world.machines[0].mayHalt = true;
      world.tell(1, 0, {
        type: 'engine/progress',
        progress: { qc: world.qc(world.block(1, GENESIS_QC), [0, 1, 2]) },
      });
      assert.equal(world.machines[0].halted?.code, 'stale-disk');
    },
  },
};
