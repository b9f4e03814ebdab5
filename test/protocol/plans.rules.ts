// Plans that meet old replicas, full backlogs, their own deadline, or a restart.

import assert from 'node:assert/strict';
import { Archive } from '../../server/epochs/archive.js';
import { decodeMempoolMessage, encodeMempoolMessage } from '../../server/mempool/messages.js';
import { onChannel } from '../../server/replica/messages.js';
import { truncate } from '../../server/storage/restart.js';
import { awaitEpoch, planChange, postPlan, prepareChange } from '../simulator/changes.js';
import { START_US } from '../simulator/machine.js';
import { decideFirst } from './cut.js';
import { Script } from './script.js';

export const rules = {
  'a restart frees the slot of a parked pick, and keeps its body for those who replay': {
    bug: ['server/epochs/archive.ts', ' ?? this.store.abandonedPicks.bodyId(digest)', ''],
    run() {
      const world = new Script({ replicas: 5, puppets: [1, 2, 3, 4] });
      const [other, first, second] = [world.command('o', 1), world.command('p', 1), world.command('p', 2)];
      decideFirst(world, (author) => (author > 2 ? [other, second, first] : [other, second]));
      const [machine] = world.machines;
      const { store } = machine;
      assert.deepEqual([machine.position, store.rule.parked().length], [1, 1]);
      truncate(store, 0, store.commitments.at(1).pickedAtHeight, 1);
      assert.deepEqual([store.rule.parked(), [...store.bodies.pending()]], [[], []]);
      const fetch = onChannel(
        'mempool',
        encodeMempoolMessage({ kind: 'fetch-bodies', author: 1, digests: [second.digest] }),
      );
      const answer = new Archive(store, world.cluster.id).answer(world.cluster, 1, fetch, machine.now());
      assert.equal(decodeMempoolMessage(answer.subarray(1), 5).bodies.length, 1);
    },
  },

  'no switch is sent while more than f members know nothing of epochs': {
    bug: ['server/epochs/readiness.ts', 'old.length > faultsTolerated(replicas.length)', 'false'],
    run() {
      const world = new Script();
      const isOld = (index) => index === 2 || index === 3;
      world.network.drop = ({ type }, from, to) => type.startsWith('epochs/') && (isOld(from) || isOld(to));
      for (const { core } of world.machines) core.gossip.peers.clear();
      const plan = planChange(world, { remove: [2, 3], add: 2 });
      for (const machine of plan.added) machine.start();
      postPlan(world, plan, true, world.machines.slice(0, 2));
      world.run(4000);
      assert.equal(world.machines[0].position, 0);
      assert.match(world.machines[0].core.plans.all[0].waitsFor, /replicas 2, 3 run version 0\.1\.0/);
      world.network.drop = undefined;
      awaitEpoch(world, plan);
    },
  },

  'a switch gets room in a backlog that held-back commands would keep full': {
    bug: ['server/epochs/readiness.ts', 'isUrgent: true', 'isUrgent: false'],
    run() {
      const world = new Script({ limits: { backlogCommands: 8 } });
      const plan = prepareChange(world, {});
      const keys = ['a', 'b', 'c', 'd', 'e', 'f'];
      for (const key of keys)
        for (let sequence = 40; sequence > 1; sequence--) world.submit(world.command(key, sequence));
      for (const key of keys.slice(0, 5)) world.submit(world.command(key, 1));
      postPlan(world, plan, true);
      awaitEpoch(world, plan);
      assert(world.cluster.after < 60);
    },
  },

  'a member that took a new key just before the deadline can still bring the others the link': {
    bug: ['server/epochs/circle.ts', '...lapsed, ', ''],
    run() {
      const world = new Script();
      const plan = prepareChange(world, { rekey: [3], deadline: START_US + 3e6 });
      const [first, second, crashed, rekeyed] = world.machines;
      const isCut = () => rekeyed.core.status().isCut || rekeyed.store.epoch > 0;
      world.network.drop = ({ type }, from, to) =>
        isCut() ? from + to !== 5 : type === 'engine/vote' && to !== 3;
      postPlan(world, plan, true);
      world.until('it has the link', () => rekeyed.store.epoch === 1);
      crashed.retire();
      world.run(4000);
      world.network.drop = undefined;
      world.network.linksChanged();
      world.run(8000);
      assert.deepEqual([first.store.epoch, second.store.epoch], [1, 1]);
    },
  },
};
