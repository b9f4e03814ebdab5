import assert from 'node:assert/strict';
import { sha256, utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { logStatement, MAX_UNAGREED_LOGS } from '../../server/mempool/log.js';
import { oneSignerCertificate } from '../simulator/byzantine.js';
import { alone, entryFor, Script } from './script.js';

const VOTER = 'server/mempool/voter.ts';
const AUTHOR = 'server/mempool/author.ts';
const POOL = 'server/mempool/pool.ts';
const LANE = 'server/mempool/fetch-lane.ts';
const FETCHER = 'server/mempool/body-fetcher.ts';
const many = (world, count) => Array.from({ length: count }, (_, i) => world.command(`p${i}`, 1));

export const rules = {
  'after a crash an author sends the same log again': {
    bug: [AUTHOR, 'this.logs.saveProposal(self, log.number, log.bytes, share);', ''],
    run() {
      const world = alone();
      for (const command of many(world, 2)) {
        world.submit(command, [0]);
        world.run(5);
      }
      world.machines[0].restart();
      world.run(2000);
      const logs = world.heard('mempool/pre-order').map(({ proposal }) => proposal.log.digest);
      assert(logs.length > 6);
      assert.equal(new Set(logs).size, 1);
    },
  },

  'logs are signed no sooner than the interval, and a lone command does not wait for it': {
    bug: [AUTHOR, ' : intervalMs)', ' : 0)'],
    run() {
      const world = new Script({ tuning: { orderingIntervalMs: 200, busyOrderingIntervalMs: 200 } });
      world.order('p', 2);
      const [first, second] = world.heard('mempool/pre-order', ({ from, to }) => from === 0 && to === 1);
      assert(first.atMs < 6);
      assert(second.atMs - first.atMs >= 200);
    },
  },

  'a voter pins the first proposal, and keeps the second as proof': {
    bug: [VOTER, '} else if (!this.pin) {', '} else if (this.pin?.log.digest !== log.digest) {'],
    run() {
      const world = alone();
      const [a, b] = many(world, 2);
      assert.deepEqual([world.offerLog([a]), world.offerLog([b]), world.offerLog([a])], [true, false, true]);
      assert.deepEqual(
        world.machines[0].store.conflicts.all().map(({ kind, replica }) => [kind, replica]),
        [['log', 3]],
      );
    },
  },

  'a vote for a log is remembered across a crash': {
    bug: [VOTER, 'logs.saveProposal(this.author, log.number, log.bytes, pin.share);', ''],
    run() {
      const world = alone();
      const [a, b] = many(world, 2);
      assert(world.offerLog([a]));
      world.machines[0].restart();
      assert.equal(world.offerLog([b]), false);
      assert(world.machines[0].core.isPending(a.digest));
    },
  },

  'a pinned log that loses to another leaves proof, and no body': {
    bug: [VOTER, 'for (const candidate of this.pin?.candidates ?? []) this.parts.pool.letGo(candidate);', ''],
    run() {
      const world = alone();
      const [a, b] = many(world, 2);
      assert(world.offerLog([a]));
      world.tell(1, 0, { type: 'mempool/logs', author: 3, logs: [world.certifiedLog(3, [entryFor(b)])] });
      assert.equal(world.machines[0].core.isPending(a.digest), false);
      assert.equal(world.machines[0].store.conflicts.all().length, 1);
    },
  },

  "a vote needs the previous log's certificate": {
    bug: [VOTER, '!this.chain.isNext(log) || ', ''],
    run() {
      const [a, b] = many(alone(), 2);
      for (const linked of [true, false]) {
        const world = alone();
        const first = world.certifiedLog(3, [entryFor(a)]);
        const second = { number: 2, previous: linked ? first.digest : sha256(utf8('another log')) };
        assert.equal(world.offerLog([b], undefined, second), false);
        world.tell(3, 0, { type: 'mempool/logs', author: 3, logs: [first] });
        assert.equal(world.offerLog([b], undefined, second), linked);
      }
    },
  },

  'a vote needs every body': {
    bug: [POOL, 'candidate.bodyId !== undefined || this.isTaken(candidate)', 'true'],
    run() {
      const world = alone();
      const [a, b] = many(world, 2);
      assert.equal(world.offerLog([a], [entryFor(a), entryFor(b)]), false);
      assert(world.offerLog([b], [entryFor(a), entryFor(b)]));
      for (const lie of [{ size: 200 }, { proposer: b.proposer }]) {
        assert.equal(alone().offerLog([a], [{ ...entryFor(a), ...lie }]), false);
      }
    },
  },

  'a fetched body needs a valid signature': {
    bug: [FETCHER, ' ?? this.rules.checkSignature(command)', ''],
    run() {
      const world = alone();
      const forged = world.command('p', 1);
      forged.body[0] ^= 1;
      assert.equal(world.offerLog([forged]), false);
    },
  },

  'a taken slot needs no body': {
    bug: [
      POOL,
      'candidate.bodyId !== undefined || this.isTaken(candidate)',
      'candidate.bodyId !== undefined',
    ],
    run() {
      const world = new Script({ puppets: [3] });
      assert.equal(world.offerLog([], [entryFor(world.command('p', 1, 'rival'))]), false);
      world.order('p');
      assert.equal(world.heard('mempool/vote', ({ from, to }) => from === 0 && to === 3).length, 1);
    },
  },

  'a log with a gap gets no vote, but the order inside it is not judged': {
    bug: [VOTER, ' || this.hasGap(log)', ''],
    run() {
      const offer = (...sequences) => {
        const world = alone();
        return world.offerLog(sequences.map((sequence) => world.command('p', sequence)));
      };
      assert.deepEqual([offer(3, 2, 1), offer(2), offer(1, 3)], [true, false, false]);
    },
  },

  "voters enforce an author's backlog, in commands and in bytes": {
    bug: [VOTER, 'return introducesNothing ||', 'return true ||'],
    run() {
      const offer = (limits, count) => {
        const world = alone({ limits });
        return world.offerLog(many(world, count));
      };
      assert.deepEqual([offer({ backlogCommands: 4 }, 4), offer({ backlogCommands: 4 }, 5)], [true, false]);
      assert.deepEqual([offer({ backlogBytes: 300 }, 2), offer({ backlogBytes: 300 }, 3)], [true, false]);
    },
  },

  'a relayed entry must cite a certified log that holds it': {
    bug: [VOTER, 'if (loggedIn?.[entry.source.author] !== entry.source.number) return false;', ''],
    run() {
      const world = alone();
      const command = world.command('p', 1);
      const entries = [entryFor(command, { author: 2, number: 1 })];
      assert.equal(world.offerLog([command], entries), false);
      world.tell(2, 0, {
        type: 'mempool/logs',
        author: 2,
        logs: [world.certifiedLog(2, [entryFor(command)])],
      });
      assert(world.offerLog([command], entries));
    },
  },

  'an author cannot log a pending command twice': {
    bug: [VOTER, 'if (loggedIn?.[this.author] || seen.has(entry.digest)) return false;', ''],
    run() {
      const world = alone();
      const command = world.command('p', 1);
      const relayed = entryFor(command, { author: 2, number: 1 });
      world.tell(2, 0, {
        type: 'mempool/logs',
        author: 2,
        logs: [world.certifiedLog(2, [entryFor(command)])],
      });
      assert.equal(world.offerLog([command], [relayed, relayed]), false);
      assert.equal(alone().offerLog([command, command]), false);
    },
  },

  'an author cannot introduce two rivals, in one log or in two': {
    bug: [VOTER, 'if (isRival) return false;', ''],
    run() {
      const [a, b] = ['a', 'b'].map((text) => alone().command('p', 1, text));
      assert.equal(alone().offerLog([a, b]), false);
      const world = alone();
      const first = world.certifiedLog(3, [entryFor(a)]);
      world.tell(3, 0, { type: 'mempool/logs', author: 3, logs: [first] });
      assert.equal(world.offerLog([b], undefined, { number: 2, previous: first.digest }), false);
    },
  },

  'entries whose slots are taken between the pin and the vote count as waste': {
    bug: [VOTER, 'count + Number(!pool.isTaken(candidate))', 'count + 1'],
    run() {
      const world = new Script({ puppets: [3] });
      const { waste } = world.machines[0].replica.mempool.voters.get(3);
      const spent = [];
      waste.trySpend = (...entries) => spent.push(entries);
      world.offerLog([], [entryFor(world.command('p', 1, 'invented'))]);
      world.order('p');
      assert.deepEqual(spent, [[1, 0]]);
    },
  },

  'an author that lagged through many picks has the allowance for all its stale entries': {
    bug: ['server/mempool/waste-allowance.ts', 'replicas * cluster.limits.backlogCommands', '0'],
    run() {
      const { waste } = alone().machines[0].replica.mempool.voters.get(3);
      waste.picked(4 * 4096);
      for (let log = 0; log < 16; log++) assert(waste.trySpend(1024, 0));
    },
  },

  'a chain cannot run far ahead of agreement': {
    bug: ['server/mempool/chain.ts', 'return this.number < this.agreed + MAX_UNAGREED_LOGS;', 'return true;'],
    run() {
      const world = alone();
      const entries = [entryFor(world.command('p', 1))];
      for (let number = 1, previous = ZERO_HASH; number < MAX_UNAGREED_LOGS + 5; number++) {
        const log = world.certifiedLog(3, entries, { number, previous });
        world.tell(3, 0, { type: 'mempool/logs', author: 3, logs: [log] }, 1);
        previous = log.digest;
      }
      assert.equal(world.status(0).logs[3], MAX_UNAGREED_LOGS);
    },
  },

  'a certificate counts distinct members only': {
    bug: ['server/crypto/signature-list.ts', 'replica > (signers[i - 1] ?? -1) && ', ''],
    run() {
      const world = alone();
      const { log, share } = world.preOrder(3, [entryFor(world.command('p', 1))]).proposal;
      world.tell(3, 0, {
        type: 'mempool/logs',
        author: 3,
        logs: [{ ...log, certificate: oneSignerCertificate(3, share, 3) }],
      });
      assert.equal(world.status(0).logs[3], 0);
    },
  },

  'a signature for another cluster counts for nothing': {
    bug: ['server/mempool/log.ts', '.raw(STATEMENT_TAG).hex(epochId)', '.raw(STATEMENT_TAG)'],
    run() {
      const world = alone();
      const log = world.certifiedLog(3, [entryFor(world.command('p', 1))]);
      const certificate = world.certify(logStatement(ZERO_HASH, log), [1, 2, 3]);
      world.tell(3, 0, { type: 'mempool/logs', author: 3, logs: [{ ...log, certificate }] });
      assert.equal(world.status(0).logs[3], 0);
    },
  },

  'bodies travel only on request': {
    bug: [FETCHER, 'atOnce ? 0 : this.graceMs', '0'],
    run() {
      const world = new Script();
      const command = world.command('p', 1);
      world.submit(command, [0], { sentToAll: true });
      world.run(3);
      world.submit(command);
      world.commit([command]);
      assert.deepEqual(world.heard('mempool/bodies'), []);
    },
  },

  'a fetch tries other peers, and blocks nothing meanwhile': {
    bug: [LANE, 'peers.choose(this.author, want.attempt, nowMs)', 'this.author'],
    run() {
      const world = new Script();
      world.network.drop = ({ type, author }, from, to) =>
        type === 'mempool/bodies' && from === author && to === 0;
      const command = world.command('p', 1);
      world.submit(command, [1]);
      world.run(20);
      assert.equal(world.machines[0].position, 0, 'execution waits for the body');
      world.submit(world.command('q', 1));
      world.run(20);
      assert.equal(world.entriesOf(0).length, 1);
      world.commit([command]);
    },
  },

  "a faulty author's invented commands hold up no other fetch": {
    bug: [FETCHER, 'this.lanes[author]?.want(', 'this.lanes[3]?.want('],
    run() {
      const world = new Script({ puppets: [3] });
      const command = world.command('p', 1);
      const invented = many(world, 30).map((other) => ({ ...entryFor(other), size: 2 ** 21 }));
      for (const voter of [0, 2]) world.tell(3, voter, world.preOrder(3, [...invented, entryFor(command)]));
      world.submit(command, [1]);
      world.until('its log is certified', () => world.status(1).logs[1] === 1, 20);
    },
  },

  'entries for taken slots are voted for at a bounded rate': {
    bug: ['server/mempool/waste-allowance.ts', 'else this.allowance.spend(cost, nowMs);', ''],
    run() {
      const world = new Script({ puppets: [3] });
      world.order('p');
      world.network.drop = () => true;
      const junk = Array.from({ length: 1024 }, (_, i) => ({ ...entryFor(world.command('p', 1)), size: i }));
      let name = { number: 1, previous: ZERO_HASH };
      while (name.number < 20 && world.offerLog([], junk, name)) {
        const log = world.certifiedLog(3, junk, name);
        world.tell(3, 0, { type: 'mempool/order', head: log });
        name = { number: name.number + 1, previous: log.digest };
      }
      assert.equal(name.number, 9);
      world.until(
        'the vote comes',
        () => world.heard('mempool/vote', ({ number }) => number === 9).length > 0,
      );
    },
  },

  'a fetch is dropped when a rival takes the slot': {
    bug: [LANE, ' || candidate.gone', ''],
    run() {
      const world = new Script({ puppets: [3] });
      world.offerLog([], [entryFor(world.command('p', 1, 'withheld'))]);
      world.order('p');
      world.said = [];
      world.run(10_000);
      assert.deepEqual(world.heard('mempool/fetch-bodies'), []);
    },
  },

  'a certificate that only one replica was shown reaches those who hold the log': {
    bug: ['server/mempool/certified-logs.ts', "if (head) this.link.send(peer, { kind: 'order', head });", ''],
    run() {
      const world = new Script({ puppets: [3], tuning: { roundTimeoutMs: 60_000 } });
      const command = world.command('p', 1);
      for (const voter of [0, 2]) {
        world.tell(3, voter, world.preOrder(3, [entryFor(command)]));
        world.tell(3, voter, { type: 'mempool/bodies', author: 3, bodies: [command.body] });
      }
      world.network.drop = ({ type }) => type === 'engine/proposal';
      const { log } = world.preOrder(3, [entryFor(command)]).proposal;
      const certificate = world.certify(logStatement(world.cluster.epochId, log), [0, 2, 3]);
      world.tell(3, 1, { type: 'mempool/order', head: { ...log, certificate } });
      world.until('all hold the log', () => [0, 1, 2].every((index) => world.status(index).logs[3] === 1));
    },
  },
};
