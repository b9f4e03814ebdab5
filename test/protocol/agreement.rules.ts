import assert from 'node:assert/strict';
import { GENESIS_QC, readDecision } from '../../server/consensus/hotstuff/block.js';
import { Leaders } from '../../server/consensus/hotstuff/leaders.js';
import { decodeOrderBatch, encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { alone, entryFor, Script } from './script.js';

const folder = (file) => `server/consensus/hotstuff/${file}.ts`;
const SAFETY = folder('safety');
const HOTSTUFF = folder('hotstuff');
const PACEMAKER = folder('pacemaker');
const progress = (qc, tc) => ({ type: 'engine/progress', progress: { qc, tc } });
const batchOf = (world, name) =>
  encodeOrderBatch([world.certifiedLog(3, [entryFor(world.command(name, 1))])]);
const committedBlocks = ({ machines, replicas }) =>
  machines[0].store.consensus
    .decisions(1, 1e6, 1e9)
    .map((decision) => readDecision(decision, replicas).block);

/** Gives replica 0 something undecided, so that its round timer runs. */
function giveWork(world) {
  world.tell(3, 0, { type: 'mempool/order', head: world.certifiedLog(3, [entryFor(world.command('p', 1))]) });
}

export const rules = {
  'one vote a round, across a crash too': {
    bug: [folder('standing'), 'safety.lastVotedRound = state.lastVotedRound;', ''],
    run() {
      const world = alone();
      assert(world.offerBlock(world.block(1, GENESIS_QC)));
      const rival = world.block(1, GENESIS_QC, batchOf(world, 'p'));
      assert.equal(world.offerBlock(rival), false);
      assert.equal(world.machines[0].store.conflicts.all()[0]?.kind, 'vote');
      world.machines[0].restart();
      assert.equal(world.offerBlock(rival), false);
    },
  },

  'only the leader of the current round gets a vote': {
    bug: [HOTSTUFF, 'this.proposals.get(leaders.of(round))', '[...this.proposals.values()].at(-1)'],
    run() {
      const world = alone();
      assert.equal(world.offerBlock(world.block(1, GENESIS_QC, undefined, 2)), false);
      assert.equal(world.offerBlock(world.block(5, GENESIS_QC)), false);
    },
  },

  'a block that skips a round needs its timeout certificate': {
    bug: [SAFETY, 'if (!followsQc && !followsTc) return false;', ''],
    run() {
      for (const withTc of [true, false]) {
        const world = alone();
        world.tell(1, 0, progress(GENESIS_QC, world.tc(1, 0)));
        assert.equal(
          world.offerBlock(world.block(2, GENESIS_QC), withTc ? world.tc(1, 0) : undefined),
          withTc,
        );
      }
    },
  },

  'after a timeout, a block must extend the highest QC that was reported': {
    bug: [SAFETY, ' && qc.round >= highestQcRound(tc)', ''],
    run() {
      for (const extendsIt of [true, false]) {
        const world = alone();
        const qc = world.qc(world.block(1, GENESIS_QC));
        const tc = world.tc(4, 1);
        world.tell(1, 0, progress(qc, tc));
        assert.equal(world.offerBlock(world.block(5, extendsIt ? qc : GENESIS_QC), tc), extendsIt);
      }
    },
  },

  'a timeout certificate that reports a QC nobody can show moves nobody': {
    bug: [folder('standing'), ' || highestQcRound(tc) > this.safety.highQc.round', ''],
    run() {
      const world = alone();
      world.tell(1, 0, progress(GENESIS_QC, world.tc(4, 3)));
      assert.equal(world.status(0).round, 1);
    },
  },

  'no vote after a timeout': {
    bug: [SAFETY, 'this.lastVotedRound = Math.max(this.lastVotedRound, round);', ''],
    run() {
      const world = alone();
      giveWork(world);
      world.until('it times out', () => world.heard('engine/timeout').length > 0);
      assert.equal(world.offerBlock(world.block(1, GENESIS_QC)), false);
    },
  },

  'a timeout reports the QC of the block that was voted for, across a crash too': {
    bug: [folder('standing'), 'if (commit) this.adoptQc(commit);\n    this.adoptQc(qc);', ''],
    run() {
      const world = alone();
      assert(world.offerBlock(world.block(2, world.qc(world.block(1, GENESIS_QC)), batchOf(world, 'p'))));
      world.machines[0].restart();
      world.until('it times out', () => world.heard('engine/timeout').length > 0);
      assert.equal(world.heard('engine/timeout')[0].progress.qc.round, 1);
    },
  },

  'a block that was voted for can be fetched after a crash': {
    bug: [folder('journal'), 'this.store.put(id, encode(block, writeBlock));', ''],
    run() {
      const world = alone();
      const block = world.block(1, GENESIS_QC);
      assert(world.offerBlock(block));
      world.machines[0].restart();
      world.tell(2, 0, { type: 'engine/fetch-blocks', fromHeight: 1, wanted: block.id });
      assert.equal(world.heard('engine/blocks')[0].page.wanted?.id, block.id);
    },
  },

  'a block commits only when its child of the very next round is certified, ancestors first': {
    bug: [SAFETY, 'qc.round === qc.parentRound + 1 && ', ''],
    run() {
      const world = alone();
      const first = world.block(1, GENESIS_QC);
      const second = world.block(5, world.qc(first));
      const third = world.block(6, world.qc(second));
      world.offerBlock(first);
      world.offerBlock(second, world.tc(4, 1));
      world.offerBlock(third);
      assert.deepEqual(committedBlocks(world), []);
      world.tell(1, 0, progress(world.qc(third)));
      assert.deepEqual(
        committedBlocks(world).map(({ id }) => id),
        [first.id, second.id],
      );
    },
  },

  "an order-batch's certificates are checked before the vote": {
    bug: [
      'server/consensus/batch-host.ts',
      'if (!batch.every((head) => logs.isValid(head))) return false;',
      '',
    ],
    run() {
      const world = alone();
      const log = world.certifiedLog(3, [entryFor(world.command('p', 1))]);
      assert.equal(
        world.offerBlock(world.block(1, GENESIS_QC, encodeOrderBatch([{ ...log, number: 2 }]))),
        false,
      );
      assert.equal(alone().offerBlock(world.block(1, GENESIS_QC, Buffer.from('no batch'))), false);
    },
  },

  "an order-batch names the leader's highest log of every author": {
    bug: [
      'server/consensus/batch-host.ts',
      'chains.flatMap((chain) => chain.highest ?? [])',
      'chains.flatMap((chain) => chain.highest ?? []).slice(-3)',
    ],
    run() {
      const world = new Script();
      world.order('p', 3);
      const { payload } = committedBlocks(world).findLast((block) => block.payload.length > 0);
      assert.deepEqual(
        decodeOrderBatch(payload, 4).map(({ author }) => author),
        [0, 1, 2, 3],
      );
    },
  },

  'a stale order-batch takes nothing back': {
    bug: ['server/consensus/order-batch.ts', 'Math.max(raised[author] ?? 0, number)', 'number'],
    run() {
      const world = new Script({ puppets: [3] });
      world.order('p', 3);
      world.run(5000);
      const { host } = world.machines[0].replica.engine;
      host.recall(committedBlocks(world).find(({ payload }) => payload.length > 0).payload);
      assert.equal(host.hasWork(), false);
    },
  },

  'leaders skip a crashed replica': {
    bug: [folder('leaders'), 'this.drawn.get(round) ?? ', ''],
    run() {
      for (const [replicas, puppets] of [
        [4, [2]],
        [7, [1, 4]],
      ]) {
        const world = new Script({ replicas, puppets });
        world.order('p', 5);
        const { timeouts } = world.status(0);
        world.machines[0].restart();
        world.order('p', 15);
        assert(timeouts > 0);
        assert.deepEqual([world.status(0).timeouts, world.status(3).timeouts], [0, timeouts]);
      }
    },
  },

  'the last f committed authors are not drawn': {
    bug: [folder('leaders'), '.filter((replica) => !resting.includes(replica))', ''],
    run() {
      const world = new Script();
      world.order('p', 20);
      const blocks = committedBlocks(world);
      assert(blocks.length >= 39);
      for (let i = 4; i < blocks.length; i++) assert.notEqual(blocks[i].author, blocks[i - 3].author);
    },
  },

  'faulty leaders that choose their voters cannot keep the lead': {
    bug: [
      folder('leaders'),
      '[...new Set(this.recentAuthors.toReversed())]',
      'this.recentAuthors.toReversed()',
    ],
    run() {
      const [replicas, faults] = [16, 5];
      const context = {
        replicas,
        faults,
        cluster: { epochId: '00' },
        certificates: { signers: () => undefined },
      };
      const leaders = new Leaders(context);
      // Each leads three rounds running, so that the last f blocks have few authors.
      const authors = Array.from({ length: 3 * faults }, (_, i) => Math.floor(i / 3));
      const heard = Array.from({ length: replicas - faults }, (_, replica) => replica);
      for (let round = 1; round < 200; round++) {
        leaders.committed({ round, author: authors[round % authors.length], heard, qc: {} });
        if (round >= authors.length) assert(leaders.of(round + 3) >= faults);
      }
    },
  },

  'a leader whose link is down is not awaited for long': {
    bug: [PACEMAKER, 'const isDown = this.context.peers.isDown(wait.awaited);', 'const isDown = false;'],
    run() {
      const world = new Script();
      // So far apart that a leader whose link is up would get the whole timeout.
      world.network.delayMs = () => (world.heard('mempool/order').length > 0 ? 1 : 160);
      world.network.noticesDown = true;
      world.machines[1].retire();
      const command = world.command('p', 1);
      world.submit(command);
      world.commit([command], 330 + world.tuning.roundTimeoutMs / 2);
    },
  },

  'a replica joins a timeout after f+1, and not before': {
    bug: [PACEMAKER, 'this.timeouts.size <= context.faults', 'true'],
    run() {
      const world = alone();
      world.tell(1, 0, world.timeout(1, 1, GENESIS_QC));
      world.tell(1, 0, world.timeout(1, 1, GENESIS_QC));
      assert.deepEqual(world.heard('engine/timeout'), []);
      world.tell(2, 0, world.timeout(2, 1, GENESIS_QC));
      assert.equal(world.status(0).round, 2);
    },
  },

  'the back-off has a cap, and a certificate pulls a laggard into its round': {
    bug: [PACEMAKER, 'Math.min(BACK_OFF ** failedRounds, MAX_BACK_OFF)', 'BACK_OFF ** failedRounds'],
    run() {
      const world = alone();
      giveWork(world);
      world.tell(1, 0, progress(GENESIS_QC, world.tc(40, 0)));
      world.run(3900);
      assert.deepEqual(world.heard('engine/timeout'), []);
      world.run(200);
      assert.equal(world.heard('engine/timeout')[0]?.round, 41);
    },
  },

  'the last QC is broadcast': {
    bug: [HOTSTUFF, 'if (this.owesQc) this.link.broadcast(this.report());', ''],
    run() {
      const world = new Script();
      const command = world.command('p', 1);
      world.submit(command);
      world.commit([command], 20);
    },
  },

  'an idle cluster makes no blocks and writes nothing': {
    bug: [HOTSTUFF, 'hasWork: this.host.hasWork(),', 'hasWork: true,'],
    run() {
      const world = new Script();
      world.order('p', 2);
      world.run(100);
      const writes = () =>
        world.machines.map(({ store }) => store.database.prepare('SELECT total_changes()').pluck().get());
      const before = writes();
      world.said = [];
      world.run(30_000);
      assert.deepEqual(
        new Set(world.said.map(({ type }) => type)),
        new Set(['replica/heartbeat', 'epochs/outlook']),
      );
      assert.deepEqual(writes(), before);
    },
  },

  'heartbeats tell a replica that missed everything': {
    bug: ['server/replica/replica.ts', 'this.engine.peerDecided(from, decidedHeight);', ''],
    run() {
      const world = new Script({ tuning: { roundTimeoutMs: 60_000 } });
      const command = world.command('p', 1);
      world.network.drop = (_, _from, to) => to === 0;
      world.submit(command, [1, 2, 3]);
      world.run(200);
      assert.equal(world.machines[1].position, 1);
      world.network.drop = ({ type }, from) =>
        from === 0 && ['mempool/pre-order', 'engine/timeout'].includes(type);
      world.commit([command]);
    },
  },

  'an idle replica answers a timeout with its commit proof': {
    bug: [HOTSTUFF, 'this.link.send(timeout.replica, this.report());', ';'],
    run() {
      const world = new Script();
      const command = world.command('p', 1);
      const lastWord = ({ type }, _from, to) =>
        to === 0 && type === 'engine/progress' && world.agenda.nowMs < 500;
      world.network.drop = (message, from, to) =>
        message.type === 'replica/heartbeat' || lastWord(message, from, to);
      world.submit(command);
      world.run(400);
      assert.deepEqual([world.machines[0].position, world.machines[1].position], [0, 1]);
      world.commit([command]);
    },
  },

  'nothing leaves before the sync': {
    bug: [
      'server/replica/loop.ts',
      'const syncMs = leaves || effects.mustSync ? this.sync() : undefined;\n    this.send(effects);',
      'this.send(effects);\n const syncMs = leaves || effects.mustSync ? this.sync() : undefined;',
    ],
    run() {
      for (let effects = 0; effects < 3; effects++) {
        const world = alone();
        world.machines[0].effectsLeft = effects;
        const voted = world.offerBlock(world.block(1, GENESIS_QC));
        world.machines[0].restart();
        const votedAgain = world.offerBlock(world.block(1, GENESIS_QC, batchOf(world, 'p')));
        assert(!(voted && votedAgain));
      }
    },
  },
};
