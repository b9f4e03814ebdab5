// What a snapshot holds, when one is taken, and what may be pruned.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { toHex } from '../../sdk/protocol/bytes.js';
import { encodeResults } from '../../sdk/protocol/results.js';
import { reExecute } from '../../server/node/re-execute.js';
import { rowsOf, SECTION } from '../../server/snapshots/format.js';
import { STALL_MS } from '../../server/snapshots/joiner.js';
import { applyChange, changeEpoch, planChange, postPlan, prepareChange } from '../simulator/changes.js';
import { statefulRunner } from '../simulator/pruning.js';
import { crashAtEverySync, newestOf, PRUNES_ALL, PruningScript, rowCount, shelfOf } from './pruned.js';
import { HOUR_MS, Script } from './script.js';

const SHELF = 'server/snapshots/shelf.ts';
const PRUNER = 'server/snapshots/pruner.ts';
const MEMPOOL = 'server/mempool/mempool.ts';
const RE_EXECUTE = 'server/node/re-execute.ts';
/** An offer is repeated in the first turn after a second has passed. */
const OFFERED_MS = 2100;

const keepsAll = () => ({});
const isOffer = ({ type }) => type === 'snapshots/offer';
const heldBy = ({ core }) => core.snapshots.status().pruningHeldBy;
const inHex = (rows) => rows.map(({ key, value }) => [toHex(key), toHex(value)]);
const stateOf = ({ store }) => inHex(store.database.prepare('SELECT * FROM application_state').all());

function stateIn(snapshot) {
  const chunks = snapshot.chunks.flatMap(({ section }, at) => (section === SECTION.state ? [at] : []));
  return inHex(chunks.flatMap((at) => [...rowsOf(snapshot.chunk(at))]));
}

/** Replica 0 has just begun a slow scan of the state that is returned. */
function beginScan() {
  const world = new PruningScript({ chunkBytes: 256, retentionOf: keepsAll });
  const [machine] = world.machines;
  world.write();
  world.writeStep();
  assert(shelfOf(machine).scan);
  return { world, machine, state: stateOf(machine) };
}

/** A row that no result shows makes replica 0's state differ, in epoch 1. */
function haltOnState() {
  const world = new PruningScript({ retentionOf: keepsAll });
  const [machine] = world.machines;
  machine.mayHalt = true;
  const addStrayRow = () => machine.store.applicationState.put(Uint8Array.of(200), Uint8Array.of(1));
  addStrayRow();
  world.step();
  assert(machine.up, 'it stopped in epoch 0');
  machine.store.applicationState.delete(Uint8Array.of(200));
  changeEpoch(world, {});
  world.run(300);
  addStrayRow();
  // So its own snapshot is on disk by the time it stops.
  world.network.drop = isOffer;
  world.step();
  world.network.drop = undefined;
  world.run(OFFERED_MS);
  assert.equal(machine.halted?.code, 'state-differs');
  return { world, machine };
}

function runAgain(machine) {
  machine.crash();
  const equipment = { keys: machine.keys, lacks: () => undefined, runnerOf: () => statefulRunner(machine) };
  reExecute(machine.store, machine.world.epochs, equipment);
  machine.start();
}

function assertSharedSnapshot(world) {
  const [own, theirs] = world.machines.map(newestOf);
  assert(theirs.header.position === world.checker.order.length, 'no snapshot was taken');
  assert.deepEqual(own?.name, theirs.name);
}

export const rules = {
  'a snapshot holds the state as it was, whatever is written during the scan': {
    bug: ['server/storage/application-state.ts', 'if (!frozen || ', 'if (true || '],
    run() {
      const { world, machine, state } = beginScan();
      world.write();
      world.write();
      assert(shelfOf(machine).scan);
      assert.notDeepEqual(stateOf(machine), state);
      world.until('the scan ends', () => newestOf(machine));
      assert.deepEqual(stateIn(newestOf(machine)), state);
      world.until('the saved rows go', () => rowCount(machine, 'snapshot_undo') === 0);
    },
  },

  'a scan resumes after a crash at any sync': {
    bug: ['server/snapshots/scan.ts', '    );\n    this.freeze();', ');'],
    run() {
      const { world, machine, state } = beginScan();
      world.until('it reads the state', () => shelfOf(machine).scan.section === SECTION.state);
      machine.restart();
      world.write();
      const count = crashAtEverySync(
        machine,
        () => !newestOf(machine),
        () => rowCount(machine, 'snapshot_chunks'),
      );
      world.until('the scan ends', () => machine.up && newestOf(machine)?.stage === 'kept', 3000);
      assert(count.crashes > 5);
      assert.deepEqual(stateIn(newestOf(machine)), state);
    },
  },

  'only snapshots that a quorum has signed allow pruning': {
    bug: [SHELF, 'own.signatures.length < quorumSize(epoch.replicas.length)', 'own.signatures.length < 2'],
    run() {
      const world = new PruningScript();
      world.network.drop = (message, from) => isOffer(message) && from > 1;
      world.step(3);
      const [machine] = world.machines;
      assert.equal(machine.store.floor.position, 0);
      assert.match(heldBy(machine), /that a quorum has signed/);
    },
  },

  'pruning stops at the older of two snapshots, and survives a crash at any sync': {
    bug: [SHELF, 'const KEPT = 2;', 'const KEPT = 1;'],
    run() {
      const world = new PruningScript();
      const [machine] = world.machines;
      world.write();
      world.step();
      assert.equal(machine.store.floor.position, 0);
      const { position } = newestOf(machine).header;
      const count = crashAtEverySync(
        machine,
        () => shelfOf(machine).limit && rowCount(machine, 'commitments') > 1,
        () => machine.store.floor.position + machine.position - rowCount(machine, 'commitments'),
      );
      world.step();
      world.assertLevel();
      assert(count.crashes > 0);
      assert.equal(machine.store.floor.position, position);
    },
  },

  'history is pruned by its age in agreed time, not by one clock': {
    bug: [PRUNER, 'Math.min(wallUs, sweeper.lastTimestamp() ?? floor.timestamp)', 'wallUs'],
    run() {
      const world = new PruningScript({ retentionOf: () => ({ age: 600 }) });
      const [machine] = world.machines;
      world.step(2);
      machine.clockSkewMs = HOUR_MS;
      world.run(500);
      assert.equal(machine.store.floor.position, 0);
      const old = machine.position;
      for (const other of world.machines) other.clockSkewMs = HOUR_MS;
      world.run(1000);
      world.step(3);
      assert(shelfOf(machine).limit.position > old);
      assert.equal(machine.store.floor.position, old);
    },
  },

  'history is pruned only as far as it is over the bytes': {
    bug: [PRUNER, 'isTooLarge || timestamp < oldUs', 'true'],
    run() {
      const bytes = 800_000;
      const world = new PruningScript({ retentionOf: (index) => (index === 0 ? { bytes } : {}) });
      const [machine, other] = world.machines;
      world.step(7);
      const { floor, sweeper } = machine.store;
      assert(floor.position > 0 && floor.position < shelfOf(machine).limit.position);
      assert(sweeper.usedBytes() - shelfOf(machine).bytes <= bytes);
      assert.equal(rowCount(other, 'commitments'), other.position);
    },
  },

  'no pruned command runs again, and neither does its rival': {
    bug: ['server/storage/commitments.ts', "hasTable(database, 'proposers')", 'false'],
    run() {
      const world = new PruningScript();
      world.order('once');
      world.leaveBehind().start();
      world.awaitJoin();
      for (const machine of world.machines) machine.restart();
      const answers = [undefined, 'rival'].map((text) => world.submit(world.command('once', 1, text)));
      world.run(2);
      assert.deepEqual(
        answers.flat().map(({ code }) => code),
        Array(8).fill('pruned'),
      );
      world.order('once');
    },
  },

  'the step doubles while snapshots find no quorum, and is back once one does': {
    bug: [SHELF, ' + this.misses);', ');'],
    run() {
      const world = new PruningScript({ retentionOf: keepsAll });
      const [machine] = world.machines;
      const takesOne = () => {
        world.step();
        return newestOf(machine).header.position === machine.position;
      };
      world.network.drop = isOffer;
      assert.deepEqual(Array.from({ length: 5 }, takesOne), [true, true, false, true, false]);
      world.network.drop = undefined;
      world.run(OFFERED_MS);
      assert(takesOne());
    },
  },

  "an epoch's first snapshot stays until a quorum has signed a later one": {
    bug: [SHELF, ' && header.height > 0);', ');'],
    run() {
      const world = new PruningScript();
      const [, one, two, faulty] = world.machines;
      const machine = world.leaveBehind();
      world.network.drop = (message, from) => isOffer(message) && from === 3;
      changeEpoch(world, {});
      world.run(300);
      world.network.drop = isOffer;
      world.step(2);
      // It forgets how far its step has doubled.
      one.restart();
      world.step();
      assert.notEqual(newestOf(one).name.manifest, newestOf(two).name.manifest);
      faulty.crash();
      world.network.drop = undefined;
      machine.start();
      world.awaitJoin();
      world.assertLevel();
    },
  },

  'pruning waits for the members of the next epoch, before the cut and after it': {
    bug: [PRUNER, 'this.offers.haveReached(terms, limit)', 'true'],
    run() {
      const world = new PruningScript();
      const plan = prepareChange(world, { remove: [1, 2, 3], add: 3 });
      for (const newcomer of plan.added) newcomer.crash();
      world.step(2);
      const reason = heldBy(world.machines[0]);
      applyChange(world, plan);
      world.run(500);
      for (const newcomer of plan.added) newcomer.start();
      world.assertLevel();
      assert.match(reason, /members of the next epoch/);
      world.until('pruning goes on', () => world.machines[0].store.floor.position > 0);
    },
  },

  'a plan whose newcomers never start does not hold pruning': {
    bug: ['server/epochs/succession.ts', '.filter(({ isUnderWay }) => isUnderWay)', ''],
    run() {
      const world = new PruningScript();
      postPlan(world, planChange(world, { remove: [1, 2, 3], add: 3 }), false);
      world.step(4);
      assert.equal(world.machines[0].core.plans.all.length, 1);
      assert(world.machines[0].store.floor.position > 0);
    },
  },

  'a replica whose state differs stops, but only warns in epoch 0': {
    bug: [SHELF, 'if (epoch === 0) this.parts.notify(', 'if (true) this.parts.notify('],
    run: haltOnState,
  },

  'running the history again does away with the snapshots of the wrong state': {
    bug: [RE_EXECUTE, 'snapshots.finish()', '[]'],
    run() {
      const { world, machine } = haltOnState();
      runAgain(machine);
      world.run(100);
      assert.equal(machine.halted?.code, undefined);
      world.step();
      assertSharedSnapshot(world);
    },
  },

  'running the history again corrects its weight': {
    bug: [RE_EXECUTE, 'store.tally.reweigh(position, grownBytes)', ''],
    run() {
      const wrong = { run: () => encodeResults([{ refused: false, value: new Uint8Array(9) }]) };
      const world = new PruningScript({ retentionOf: keepsAll });
      const [machine] = world.machines;
      Object.assign(machine, { honest: false, mayHalt: true });
      world.createRunner = () => wrong;
      machine.restart();
      world.order('p');
      world.until('it disagrees', () => machine.halted);
      world.createRunner = statefulRunner;
      runAgain(machine);
      world.step();
      assertSharedSnapshot(world);
    },
  },

  "an older version's history weighs as much as if this one had executed it": {
    bug: ['server/storage/tally.ts', ' AND length(payload) > 0', ''],
    run() {
      const world = new PruningScript({ chunkBytes: 2048, retentionOf: keepsAll });
      const [machine] = world.machines;
      world.order('p', 5);
      world.run(100);
      machine.crash();
      const migration = readFileSync(new URL('../../migrations/004-snapshots.sql', import.meta.url), 'utf8');
      machine.store.database.exec(`
        UPDATE cursors SET cursors = substr(cursors, 1, length(cursors) - 8);
        DELETE FROM tally;
        ${migration.match(/INSERT INTO tally[^;]*;/)[0]}
      `);
      assert.equal(machine.store.rule.lastCursors().weight, 0);
      machine.start();
      world.run(200);
      world.step();
      assertSharedSnapshot(world);
    },
  },

  'a replica gives up the positions whose signatures its peers have pruned': {
    bug: ['server/snapshots/snapshots.ts', 'this.forgetUnprovable(status, nowMs);', ''],
    run() {
      const world = new PruningScript();
      world.network.drop = ({ type }, _from, to) => type.startsWith('checkpoints/') && to === 0;
      world.step(2);
      world.network.drop = undefined;
      world.run(STALL_MS / 2);
      assert.equal(world.status(0).receiptPosition, 0);
      world.run(STALL_MS);
      assert.equal(world.status(0).receiptPosition, world.checker.order.length);
    },
  },

  'it first waits for a peer that still has them, however long it was cut off': {
    bug: ['server/snapshots/snapshots.ts', '!isAtRisk ||', 'receiptPosition === position ||'],
    run() {
      const world = new PruningScript({ retentionOf: (index) => (index % 3 === 0 ? {} : PRUNES_ALL) });
      const isSignature = ({ type }) => type.startsWith('checkpoints/');
      world.network.drop = (message, _from, to) => to === 0 && (isSignature(message) || isOffer(message));
      world.step(2);
      world.run(STALL_MS);
      world.network.drop = (message, _from, to) => to === 0 && isSignature(message);
      world.run(OFFERED_MS);
      world.network.drop = undefined;
      world.until('it has every receipt', () => world.status(0).receiptPosition === world.status(0).position);
      assert.equal(world.machines[0].store.floor.position, 0);
    },
  },

  'new keys are taken no faster than the tuning says, and known ones are not slowed': {
    bug: [MEMPOOL, 'this.newKeys.spend(1, nowMs)', ''],
    run() {
      const world = new Script({ tuning: { newKeysPerSecond: 1 } });
      world.order('known', 2);
      const command = world.command('new', 1);
      const answers = world.submit(command, [0]);
      world.run(1000);
      assert.equal(answers[0].code, 'backlog-full');
      world.order('new');
    },
  },

  'new keys cannot keep a switch out': {
    bug: [MEMPOOL, ' || origin.isUrgent', ''],
    run() {
      const world = new Script({ tuning: { newKeysPerSecond: 0.001 } });
      world.order('greedy');
      postPlan(world, prepareChange(world, {}), true);
      world.until('the epoch ends', () => world.cluster.epoch === 1, 2000);
    },
  },
};
