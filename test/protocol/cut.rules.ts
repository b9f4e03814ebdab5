// Where an epoch ends, and what becomes of the commands that are pending there.
import assert from 'node:assert/strict';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { decodeResults } from '../../sdk/protocol/results.js';
import { decodeRecord } from '../../sdk/protocol/sealing/record.js';
import { CARRIED } from '../../server/mempool/log.js';
import { corrupt } from '../simulator/byzantine.js';
import { changeEpoch, planChange, prepareChange } from '../simulator/changes.js';
import { entriesIn } from '../simulator/fairness.js';
import { decideFirst, epochOfCommand, holdAtCut, isOfLogging, switchOf } from './cut.js';
import { alone, entryFor, HOUR_MS, Script } from './script.js';

const CARRY = 'server/epochs/carry.ts';
const CHAIN = 'server/execution/commitment-chain.ts';
const VOTER = 'server/mempool/voter.ts';
const SUBMIT = 'return this.mempool.submit(command, origin,';
const refusing = (condition) => [
  'server/replica/replica.ts',
  SUBMIT,
  `if (${condition}) return { status: 'refused', code: 'recovering', detail: '' }; ${SUBMIT}`,
];

function refusalAt(world, position) {
  const [{ refused, value }] = decodeResults(world.machines[0].store.commitments.at(position).results, 1);
  return refused && Buffer.from(value).toString();
}

/**
 * A victim sends to all while the epoch ends. The faulty replica, which leads the next epoch's first round, answers
 * with a command of its own. It logs that one as soon as it has entered, with the earliest stamp, and never the victim's.
 */
function raceAtCut(change) {
  const world = new Script();
  const plan = prepareChange(world, change);
  const [victim, race] = [world.command('victim', 1), world.command('attacker', 1)];
  const faulty = world.machines[world.indexOf(plan.terms.replicas[1].key)];
  const compose = (entries) =>
    entries.filter(({ digest }) => digest !== victim.digest).map((entry) => ({ ...entry, timestamp: 1 }));
  corrupt(faulty, [() => ({ compose })]);
  world.onEntered = (machine) => machine === faulty && machine.submit(race, undefined, { sentToAll: false });
  const goOn = holdAtCut(world, plan, isOfLogging);
  world.submit(victim);
  world.run(5);
  goOn();
  // As a client does that was refused.
  world.agenda.after(200, () => world.submit(victim));
  world.commit([victim, race]);
  assert.deepEqual(
    [victim, race].map((command) => epochOfCommand(world, command)),
    [1, 1],
  );
  const { positions } = world.checker;
  assert(positions.get(victim.digest) < positions.get(race.digest), 'the race was won');
}

/** Five replicas become four, with limits that refuse a pick which is parked at the cut. */
function parkAtCut() {
  const world = new Script({ replicas: 5, puppets: [1, 2, 3, 4] });
  const [first, second] = [world.command('p', 1), world.command('p', 2, 'x'.repeat(900))];
  const change = switchOf(world, 1, planChange(world, { remove: [4], limits: { requestBytes: 700 } }));
  assert.doesNotThrow(() =>
    decideFirst(world, (author) => (author > 2 ? [change, second, first] : [change, second])),
  );
  const [machine] = world.machines;
  assert.deepEqual([machine.store.epoch, machine.store.rule.parked().length], [1, 1]);
  machine.restart();
  world.tell(1, 0, { type: 'mempool/fetch-bodies', author: 1, digests: [second.digest], epoch: 0 });
  assert.equal(world.heard('mempool/bodies', ({ epoch }) => epoch === 0).at(-1).bodies.length, 1);
  decideFirst(world, () => [first]);
  assert.deepEqual(
    world.checker.order.slice(1).map(({ digest }) => digest),
    [first.digest, second.digest],
  );
}

export const rules = {
  'blocks after the cut are never executed, and their commands are ordered in the next epoch': {
    bug: ['server/execution/executor.ts', ' && !this.isCut; batches++', '; batches++'],
    run() {
      const world = new Script();
      const goOn = holdAtCut(world, prepareChange(world, { strategy: 'anchor-high' }));
      const { position, decidedHeight } = world.status(0);
      const late = world.command('p', 1);
      world.submit(late);
      world.run(100);
      assert(world.status(0).decidedHeight > decidedHeight);
      assert.equal(world.status(0).position, position);
      goOn();
      world.commit([late]);
      assert.equal(epochOfCommand(world, late), 1);
    },
  },

  'nothing is signed in an epoch before all earlier positions have receipts': {
    bug: ['server/epochs/succession.ts', 'receiptPosition < position || ', ''],
    run() {
      const world = new Script();
      const plan = prepareChange(world, {});
      // Replica 0 gets the signatures of the cut, and not those of the batch before it.
      const isOfFirst = ({ type, checkpoint }) =>
        type === 'checkpoints/signatures' || checkpoint?.first === 1;
      world.network.drop = (message, _, to) => to === 0 && isOfFirst(message);
      world.order('p');
      for (const machine of world.machines) machine.propose(plan.request, true);
      world.until('the others enter', () => world.machines[1].store.epoch === 1);
      world.run(200);
      assert.deepEqual(
        world.heard('mempool/pre-order', ({ from, epoch }) => from === 0 && epoch === 1),
        [],
      );
      world.network.drop = undefined;
      world.until('it enters too', () => world.machines[0].store.epoch === 1);
    },
  },

  'intake stays open at the cut, so a front-running leader gains nothing': {
    bug: refusing('this.executor.isCut'),
    run: () => raceAtCut({ strategy: 'anchor-high' }),
  },

  'newcomers have listened to clients, so a front-running leader among them gains nothing': {
    bug: refusing('!this.context.isMember'),
    run: () => raceAtCut({ remove: [0, 1, 2, 3], add: 4 }),
  },

  'each member logs its pending commands again in its own order, with its old stamps': {
    bug: [
      CARRY,
      'for (const { digest, timestamp } of signedEntries(store, ended, self))',
      'for (const { digest, timestamp } of [...signedEntries(store, ended, self)].reverse())',
    ],
    run() {
      const world = new Script();
      const goOn = holdAtCut(world, prepareChange(world, {}));
      const commands = ['a', 'b', 'c', 'd'].map((name) => world.command(name, 1));
      for (const command of commands) {
        world.submit(command);
        world.run(20);
      }
      goOn();
      world.commit(commands);
      const stamps = (epoch) =>
        entriesIn(world.machines[0], epoch).map(({ digest, timestamp }) => [digest, timestamp]);
      assert.deepEqual(stamps(world.cluster), stamps(world.cluster.previous).slice(-4));
    },
  },

  'a clock that is set back changes no place of a command that waits for a log': {
    bug: ['server/mempool/receive-order.ts', 'this.stampBefore(timestamp);', ''],
    run() {
      const world = new Script();
      const plan = prepareChange(world, { add: 1 });
      const [newcomer] = plan.added;
      const commands = ['a', 'b'].map((name) => world.command(name, 1));
      newcomer.clockSkewMs = HOUR_MS;
      for (const command of commands) {
        newcomer.submit(command);
        world.run(1100);
        newcomer.clockSkewMs = 0;
      }
      holdAtCut(world, plan)();
      world.commit(commands);
      const logged = entriesIn(newcomer, world.cluster).map(({ digest }) => digest);
      assert.deepEqual(
        logged,
        commands.map(({ digest }) => digest),
      );
    },
  },

  'full backlogs cross into an epoch with less room': {
    bug: [
      VOTER,
      'if (entry.source === CARRIED) continue;\n      if (entry.source) {',
      'if (entry.source && entry.source !== CARRIED) {',
    ],
    run() {
      const world = new Script({ limits: { backlogCommands: 16 }, tuning: { clientShare: 1 } });
      const goOn = holdAtCut(world, prepareChange(world, { limits: { backlogCommands: 4 } }));
      const commands = [0, 1, 2, 3].flatMap((index) =>
        Array.from({ length: 16 }, (_, i) => {
          const command = world.command(`p${index}`, i + 1);
          world.submit(command, [index]);
          return command;
        }),
      );
      world.run(300);
      assert.deepEqual(
        world.machines.map((_, index) => world.status(index).backlog.commands),
        [16, 16, 16, 16],
      );
      goOn();
      world.commit(commands, 3000);
    },
  },

  'an author may carry n+1 old backlogs, and nothing into the first epoch': {
    bug: [VOTER, 'commands <= limit.commands && ', ''],
    run() {
      const votesFor = (count, hasCut) => {
        const world = new Script({ puppets: [3], limits: { backlogCommands: 4 } });
        if (hasCut) changeEpoch(world, {});
        const commands = Array.from({ length: count }, (_, i) => world.command('p', i + 1));
        return world.offerLog(
          commands,
          commands.map((command) => entryFor(command, CARRIED)),
        );
      };
      assert.deepEqual([votesFor(1, false), votesFor(20, true), votesFor(21, true)], [false, true, false]);
    },
  },

  'a command that the new terms refuse is dropped, and its successor waits for the slot to be filled': {
    bug: [CARRY, 'if (rules.checkForm(command)) all', 'if (false) all'],
    run() {
      const world = new Script();
      const goOn = holdAtCut(world, prepareChange(world, { limits: { requestBytes: 700 } }));
      const [large, next] = [world.command('p', 1, 'x'.repeat(900)), world.command('p', 2)];
      for (const command of [large, next]) world.submit(command);
      world.run(50);
      goOn();
      world.order('q');
      assert.deepEqual(world.machines[0].core.proposer(next.proposer), {
        committedSequence: 0,
        nextSequence: 1,
        heldBack: [{ sequence: 2, digest: next.digest }],
      });
      const filler = world.command('p', 1, '');
      world.submit(filler);
      world.commit([filler, next]);
    },
  },

  'a command that was sealed for the old epoch is stale, and nobody shows a share of it': {
    bug: ['sdk/protocol/sealing/seal.ts', 'epoch: cluster.epoch ?? 0,', 'epoch: 0,'],
    run() {
      const world = new Script({ cluster: { sealing: 'allowed' } });
      const goOn = holdAtCut(world, prepareChange(world, {}));
      const old = world.sealed('p', 1);
      world.submit(old);
      world.run(50);
      goOn();
      const again = world.sealed('p', 2);
      world.submit(again);
      world.commit([old, again]);
      const { commitments } = world.machines[0].store;
      const verdictOf = ({ digest }) =>
        decodeRecord(commitments.at(commitments.positionOf(digest)).results).verdict;
      assert.deepEqual([old, again].map(verdictOf), ['stale', 'open']);
      assert.deepEqual([...world.checker.secrecy.shownAtHeight.keys()], [again.digest]);
    },
  },

  'a parked pick crosses the cut, whatever the new terms': {
    bug: [CARRY, 'if (parked.has(command.digest)) {', 'if (false) {'],
    run: parkAtCut,
  },

  'a parked pick keeps no entry of the old epoch': {
    bug: [CARRY, 'of belongings.parked)', 'of [])'],
    run: parkAtCut,
  },

  'of two switches in one batch, the second is refused': {
    bug: [CHAIN, ' || this.switched', ''],
    run() {
      const world = alone();
      const plans = ['anchor-high', 'timestamp'].map((strategy) => planChange(world, { strategy }));
      decideFirst(world, () => plans.map((plan, i) => switchOf(world, i + 1, plan)));
      assert.deepEqual(
        [1, 2].map((position) => refusalAt(world, position)),
        [false, 'another switch came first'],
      );
      assert.deepEqual([world.cluster.epochId, world.cluster.after], [plans[0].epochId, 2]);
    },
  },

  'a switch that is late by agreed time is refused': {
    bug: [CHAIN, 'timestamp > plan.deadline', 'false'],
    run() {
      const world = alone();
      const change = switchOf(world, 1, planChange(world, { deadline: 0 }));
      decideFirst(world, () => [change]);
      assert.deepEqual([refusalAt(world, 1), world.cluster.epoch], ['the plan has expired', 0]);
    },
  },

  'a switch without the ready of every newcomer is an ordinary request': {
    bug: ['sdk/protocol/epochs/switch.ts', ' && !terms.replicas.some(isAwaited)', ''],
    run() {
      const world = alone({ createRunner: () => ({ run: () => utf8('from the application') }) });
      const change = switchOf(world, 1, planChange(world, { remove: [3], add: 1 }), [0, 1, 2]);
      decideFirst(world, () => [change]);
      assert.equal(Buffer.from(world.checker.order[0].results).toString(), 'from the application');
      assert.equal(world.cluster.epoch, 0);
    },
  },
};
