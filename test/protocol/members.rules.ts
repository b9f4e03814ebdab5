// Newcomers, leavers and sleepers, and what one epoch's keys are worth in the next.
import assert from 'node:assert/strict';
import { checkpointStatement } from '../../sdk/protocol/commitment.js';
import { applyChange, awaitEpoch, changeEpoch, postPlan, prepareChange } from '../simulator/changes.js';
import { holdAtCut, isOfLogging } from './cut.js';
import { Script } from './script.js';

const SUCCESSION = 'server/epochs/succession.ts';
const GOSSIP = 'server/epochs/gossip.ts';

/** In simulated time, with 1 ms between replicas. */
function timesOf(change) {
  const world = new Script();
  const plan = prepareChange(world, change);
  const doneAtMs = new Map();
  world.checker.onExecuted = (_, { position }) => {
    if (!doneAtMs.has(position)) doneAtMs.set(position, world.agenda.nowMs);
  };
  postPlan(world, plan, true);
  const commands = Array.from({ length: 50 }, (_, i) => world.command('p', i + 1));
  for (const command of commands) {
    world.submit(command);
    world.run(2);
  }
  world.commit(commands);
  const { after } = world.cluster;
  assert(after > 0 && after < commands.length);
  const leaver = world.machines[change.remove[0]];
  world.until('the leaver retires', () => leaver.retired);
  return {
    pauseMs: doneAtMs.get(after + 1) - doneAtMs.get(after),
    leaveMs: leaver.leftAtMs - doneAtMs.get(after),
  };
}

const CHANGES = [
  { remove: [3], add: 1 },
  { remove: [0, 1, 2, 3], add: 4 },
];

export const rules = {
  "an old epoch's votes count for nothing in the next, though the members are the same": {
    bug: [
      'server/context/context.ts',
      'this.cluster = identity.cluster;',
      'this.cluster = { ...identity.cluster, epochId: identity.cluster.id };',
    ],
    run() {
      const world = new Script();
      world.machines[0].mayHalt = true;
      world.order('p', 3);
      const plan = prepareChange(world, {});
      world.network.drop = ({ epoch }) => epoch === 1;
      applyChange(world, plan);
      const old = world.said.filter(({ epoch, to, kind }) => epoch === 0 && to === 0 && kind !== 'heartbeat');
      for (const message of old) {
        world.tell(message.from, 0, { ...message, epoch: 1 }, 1);
        const votes = world.said.filter(({ epoch, kind }) => epoch === 1 && kind === 'vote');
        assert.deepEqual([votes, world.machines[0].halted], [[], undefined]);
      }
      const { logs, round, decidedHeight } = world.status(0);
      assert.deepEqual({ logs, round, decidedHeight }, { logs: [0, 0, 0, 0], round: 1, decidedHeight: 0 });
    },
  },

  "a leaver's signature makes no receipt in the next epoch": {
    bug: [
      'server/execution/checkpoints.ts',
      'const key = replicas[replica]?.key;',
      'const key = (this.context.cluster.previous?.replicas ?? replicas)[replica]?.key;',
    ],
    run() {
      const world = new Script({ puppets: [3] });
      changeEpoch(world, { remove: [3], add: 1 });
      world.network.drop = ({ type }) => type.startsWith('checkpoints/');
      world.order('p');
      const { position } = world.status(0);
      const checkpoint = world.machines[0].store.checkpoints.covering(position);
      const signature = world.keys[3].sign(checkpointStatement(world.cluster.id, checkpoint));
      // Its own link would be ignored, so a member passes it on.
      world.tell(1, 0, {
        type: 'checkpoints/signed',
        checkpoint: { ...checkpoint, signatures: [{ replica: 3, signature }] },
      });
      assert.equal(world.status(0).receiptPosition, position - 1);
    },
  },

  'a retired key gets no answer and no command into a later epoch': {
    bug: [SUCCESSION, '(tenure.hasMember(from) || !this.hasLeft(from)) && ', ''],
    run() {
      const world = new Script({ puppets: [3] });
      changeEpoch(world, { remove: [3], add: 1 });
      const command = world.command('p', 1);
      world.tell(3, 0, { type: 'mempool/forward', body: command.body }, 1);
      assert.equal(world.machines[0].core.isPending(command.digest), false);
      for (const epoch of [0, 1]) world.tell(3, 0, { type: 'engine/fetch-blocks', fromHeight: 1, epoch });
      assert.deepEqual(
        world.heard('engine/blocks', ({ to }) => to === 3).map(({ epoch }) => epoch),
        [0],
      );
    },
  },

  'a leaver that alone has seen the last commit stays until the others have it': {
    bug: [SUCCESSION, 'if (!this.gossip.hasDecisionAfter(this.tenure.epoch.epoch)) return;', ''],
    run() {
      const world = new Script();
      const plan = prepareChange(world, { remove: [3], add: 1 });
      const [, , faulty, leaver] = world.machines;
      // Only the leaver can form a QC. The faulty replica helps it to a receipt, and is never heard again.
      world.network.drop = ({ type }, from, to) =>
        leaver.core.status().isCut ? from + to !== 5 : type === 'engine/vote' && to !== 3;
      postPlan(world, plan, true);
      world.until('the leaver has the link', () => leaver.core.handover);
      faulty.retire();
      world.run(3000);
      assert.deepEqual(
        [0, 1, 4].map((index) => world.status(index).position),
        [0, 0, 0],
      );
      world.network.drop = undefined;
      awaitEpoch(world, plan);
      world.order('p');
      world.until('the leaver retires', () => leaver.retired);
    },
  },

  'a leaver hands over what only it holds, even if the new terms want it sealed': {
    bug: ['server/epochs/handover.ts', 'isHandedOver: true', 'isHandedOver: false'],
    run() {
      const world = new Script();
      const goOn = holdAtCut(
        world,
        prepareChange(world, { remove: [3], add: 1, sealing: 'required' }),
        isOfLogging,
      );
      const commands = Array.from({ length: 300 }, (_, i) => world.command('p', i + 1));
      for (const command of commands) world.submit(command, [3]);
      world.run(5);
      goOn();
      world.until('the leaver retires', () => world.machines[3].retired, 3000);
      world.commit(commands);
    },
  },

  'only a replica that has left may hand commands over': {
    bug: [SUCCESSION, 'this.hasLeft(from) && ', ''],
    run() {
      const world = new Script({ puppets: [3] });
      const command = world.command('p', 1);
      world.tell(3, 0, { type: 'epochs/handover', bodies: [command.body] }, 1);
      assert.equal(world.machines[0].core.isPending(command.digest), false);
    },
  },

  'a leaver that was down during two changes still hands over': {
    bug: ['server/epochs/circle.ts', 'FAREWELL_EPOCHS = 8', 'FAREWELL_EPOCHS = 1'],
    run() {
      const world = new Script();
      const [leaver, command] = [world.machines[3], world.command('p', 1)];
      world.network.partition([leaver]);
      world.submit(command, [3]);
      world.run(5);
      leaver.crash();
      world.network.partition();
      changeEpoch(world, { remove: [3], add: 1 });
      changeEpoch(world, {});
      leaver.start();
      world.until('the leaver retires', () => leaver.retired, 3000);
      world.commit([command]);
    },
  },

  'a replica sleeps through three epochs, in which all its peers are replaced': {
    bug: [
      'server/context/context.ts',
      'new PeerChooser(this.others, identity.successors)',
      'new PeerChooser(this.others)',
    ],
    run() {
      const world = new Script({ cluster: { sealing: 'required' } });
      const [sleeper] = world.machines;
      const kept = world.command('kept', 1);
      world.network.partition([sleeper]);
      world.submit(kept, [0]);
      world.run(5);
      sleeper.crash();
      world.network.partition();
      for (const change of [
        { remove: [1, 2], add: 2 },
        { remove: [3], add: 4 },
        { remove: [4], rekey: [5] },
      ]) {
        world.order('p', 2);
        changeEpoch(world, change);
      }
      world.until('the leavers retire', () => [1, 2, 3, 4].every((index) => world.machines[index].retired));
      sleeper.start();
      sleeper.readLinks();
      world.commit([kept], 5000);
      assert.equal(sleeper.store.epoch, 3);
    },
  },

  'a replica that lost its disk just after a cut recovers in the new epoch too': {
    bug: [
      'server/replica/recovery.ts',
      'if (mark) markForRecovery(meta, sha256(mark));',
      'meta.delete(IN_PROGRESS_KEY);',
    ],
    run() {
      const world = new Script();
      const [machine] = world.machines;
      changeEpoch(world, {});
      world.order('p');
      machine.mayHalt = true;
      machine.loseDisk();
      machine.start({ recover: true });
      world.run(3000);
      assert.equal(machine.halted, undefined);
      const command = world.command('q', 1);
      world.submit(command, [0]);
      world.commit([command]);
    },
  },

  'it does so even if it had finished recovering in the old epoch': {
    bug: ['server/replica/recovery.ts', 'cutHeight <= (height ?? -1)', 'false'],
    run() {
      const world = new Script();
      const [machine] = world.machines;
      const goOn = holdAtCut(world, prepareChange(world, {}));
      const keepFromAll = world.network.drop;
      world.network.drop = (message, _, to) =>
        to === 0
          ? false
          : message.type !== 'checkpoints/fetch-signatures' &&
            (keepFromAll(message) || message.kind === 'link');
      world.until('it alone enters', () => machine.store.epoch === 1);
      world.run(5);
      world.network.drop = keepFromAll;
      machine.loseDisk();
      machine.start({ recover: true });
      world.until('it has its history back', () => !world.status(0).recovering);
      assert.equal(machine.store.epoch, 0);
      let isRecovering;
      world.onEntered = (entered) => {
        if (entered === machine) isRecovering = world.status(0).recovering;
      };
      goOn();
      assert.equal(isRecovering, true);
    },
  },

  'a change survives a crash of a member, a leaver and a newcomer at each of their syncs': {
    bug: [SUCCESSION, 'this.store.links.add(verified);', ''],
    run() {
      for (let [syncs, crashes] = [0, 1]; crashes > 0; syncs++) {
        const world = new Script();
        const plan = prepareChange(world, { remove: [3], add: 1 });
        crashes = 0;
        for (const machine of [0, 3, 4].map((index) => world.machines[index])) {
          const { store } = machine;
          const { sync } = store;
          let left = syncs;
          machine.restartAfterMs = 1;
          store.sync = () => {
            const isOver = machine.core.status().decidedHeight > 0 && store.epoch === 1;
            if (!isOver && !machine.leftAtMs && left-- === 0) {
              machine.effectsLeft = 0;
              crashes++;
            }
            sync();
          };
        }
        const commands = [1, 2, 3].map((sequence) => world.command('p', sequence));
        for (const [i, command] of commands.entries()) world.agenda.after(8 * i, () => world.submit(command));
        assert.doesNotThrow(() => applyChange(world, plan));
        assert.doesNotThrow(() => world.commit(commands));
        world.until('the leaver retires', () => world.machines[3].retired);
        world.checker.checkAtRest();
        world.close();
      }
    },
  },

  'the pause at a cut is short, even if all members are replaced': {
    bug: ['server/epochs/tenure.ts', 'this.epoch.epoch > 0 && !this.arrived.has(peer)', 'false'],
    run() {
      for (const change of CHANGES) assert(timesOf(change).pauseMs < 100);
    },
  },

  'a leaver learns at once that it may go': {
    bug: [GOSSIP, ' && decidedIn === this.decidedIn', ''],
    run() {
      for (const change of CHANGES) assert(timesOf(change).leaveMs < 400);
    },
  },

  'outlooks draw a link or a plan only a few times a second': {
    bug: [GOSSIP, 'ANSWER_AGAIN_MS = 250', 'ANSWER_AGAIN_MS = 0'],
    run() {
      const world = new Script({ puppets: [3] });
      changeEpoch(world, {});
      prepareChange(world, {});
      for (let i = 0; i < 100; i++)
        world.tell(3, 0, { type: 'epochs/outlook', outlook: { newest: i % 2, decidedIn: 0, plans: [] } }, 4);
      const answers = world.said.filter(({ kind, to }) => to === 3 && ['link', 'plan'].includes(kind));
      assert.equal(answers.length, 2);
    },
  },
};
