// When a replica takes a peer's snapshot, whom it trusts for it, and what it keeps.
import assert from 'node:assert/strict';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { STALL_MS } from '../../server/snapshots/joiner.js';
import { corrupt } from '../simulator/byzantine.js';
import { changeEpoch, postPlan, prepareChange } from '../simulator/changes.js';
import { falsePiece } from '../simulator/spoilers.js';
import {
  crashAtEverySync,
  isAboutSnapshots,
  joiningOf,
  newestOf,
  PRUNES_ALL,
  PruningScript,
  rowCount,
  shelfOf,
} from './pruned.js';

const DOWNLOAD = 'server/snapshots/download.ts';
const JOINER = 'server/snapshots/joiner.ts';
const FRESHNESS = 'server/snapshots/freshness.ts';
const INSTALL = 'server/snapshots/install.ts';
const PASSAGE = 'server/epochs/passage.ts';
const SUCCESSION = 'server/epochs/succession.ts';

const toJoiner = (isLost) => (message, from, to) => to === 0 && isLost(message, from);
const onlySnapshots = toJoiner((message) => !isAboutSnapshots(message));
const noBlocks = toJoiner(({ type }) => type === 'engine/blocks');
const fetchesOf = (world) => world.heard('snapshots/fetch', ({ from }) => from === 0);
/** Replicas 0 and 3 keep all their history. */
const twoKeepAll = (index) => (index % 3 === 0 ? {} : PRUNES_ALL);
const keepAnHour = () => ({ age: 3600 });

/** Gives replicas 1 to 3 a pick that waits for its proposer's first command. Replica 0 is down, and never sees it. */
function leaveBehindParked(world) {
  const [machine, ...others] = world.machines;
  const parked = world.command('late', 2);
  machine.crash();
  world.write();
  world.run(100);
  for (const other of others) {
    other.crash();
    other.store.bodies.add(parked.body, false, undefined);
    other.store.rule.park({ ...parked, path: world.checker.order[0].path, timestamp: 1, height: 1 });
    other.start();
  }
  world.step(2);
  return () => {
    world.submit(world.command('late', 1));
    world.commit([parked], 3000);
  };
}

/** Replica 3 gives false pieces of one part, and for a while nobody else gives any. */
const refusesFalse = (part, lie, bug) => ({
  bug: [DOWNLOAD, ...bug],
  run() {
    const world = new PruningScript();
    const isOfPart = ({ type, piece }) => type === 'snapshots/piece' && piece.part === part;
    const aboutSnapshots = (message) => [isOfPart(message) ? falsePiece(message, lie) : message];
    corrupt(world.machines[3], [() => ({ aboutSnapshots })]);
    const release = leaveBehindParked(world);
    world.network.drop = (message, from) => isOfPart(message) && from !== 3;
    const [machine] = world.machines;
    machine.start();
    assert.doesNotThrow(() => world.run(700));
    assert(world.said.some((message) => isOfPart(message) && message.from === 3));
    assert.equal(machine.joins, 0);
    world.network.drop = undefined;
    world.awaitJoin();
    release();
    world.assertLevel();
  },
});

/** Replicas 1 and 2 offer their snapshots with the signatures that `choose` leaves. */
function offerWith(choose) {
  const world = new PruningScript();
  const machine = world.leaveBehind();
  world.network.drop = toJoiner(({ type }) => type === 'snapshots/offer');
  machine.start();
  const { offer } = shelfOf(world.machines[1]);
  const snapshots = offer.snapshots.map((name) => ({ ...name, signatures: choose(name.signatures) }));
  for (const from of [1, 2])
    world.tell(from, 0, { type: 'snapshots/offer', offer: { ...offer, snapshots } }, 300);
  return { world, machine };
}

/** Replica 0 holds a whole snapshot of epoch 0, and hears nothing of the epoch that has followed. */
function sleepThroughCut() {
  const world = new PruningScript();
  const machine = world.leaveBehind();
  world.network.drop = toJoiner(({ type }) => type === 'snapshots/newest');
  machine.start();
  world.until('it has the snapshot', () => world.heard('snapshots/challenge').length > 0);
  machine.crash();
  changeEpoch(world, {});
  world.network.drop = onlySnapshots;
  machine.start();
  world.run(1500);
  const deny = (from) => {
    const { nonce } = world.heard('snapshots/challenge').at(-1);
    world.tell(from, 0, { type: 'snapshots/newest', nonce, epochId: world.cluster.id }, 1500);
  };
  return { world, machine, deny };
}

/** Replica 0 gets logs and votes for them, but no blocks, until it has joined. Returns what it had signed by then. */
function joinWithVotes() {
  const world = new PruningScript();
  const [machine] = world.machines;
  world.write();
  const isOfBlocks = ({ type }) => type.startsWith('engine/');
  world.network.drop = toJoiner((message) => isOfBlocks(message) || isAboutSnapshots(message));
  world.step(2);
  const isKeptAway = world.network.drop;
  world.network.drop = (message, ...ends) => message.type === 'mempool/vote' || isKeptAway(message, ...ends);
  for (const index of [0, 3]) world.submit(world.command(`client of ${index}`, 1), [index]);
  world.run(50);
  const signed = () => {
    const { engine, mempool } = machine.replica;
    const logs = [mempool.author.proposal, mempool.voters.get(3).voted];
    return [engine.standing.safety.lastVotedRound > 0, ...logs.map((proposal) => proposal?.log.digest)];
  };
  const before = signed();
  assert(before.every(Boolean));
  world.network.drop = (message, ...ends) =>
    message.type === 'mempool/vote' || onlySnapshots(message, ...ends);
  world.awaitJoin();
  assert.deepEqual(signed(), before);
  world.network.drop = undefined;
  world.assertLevel();
}

/** Replica 0 goes down with commands that nobody else has: one in its log, one that waits for the next, and one held. */
function strand(world) {
  const commands = [world.command('a', 1), world.command('b', 1), world.command('c', 2)];
  world.network.drop = (_message, from) => from === 0;
  for (const command of commands) {
    world.submit(command, [0]);
    world.run(5);
  }
  world.machines[0].crash();
  world.network.drop = undefined;
  return commands;
}

export const rules = {
  'a false manifest only changes the source': refusesFalse('manifest', 'content', [
    'hashOfManifest(manifest) !== this.name.manifest',
    'false',
  ]),
  'a false chunk only changes the source': refusesFalse('chunk', 'content', [
    ' || sha256(bytes) !== name.hash',
    '',
  ]),
  'a false log only changes the source': refusesFalse('logs', 'content', [
    '!this.verifier.verify(logStatement(epochId, log), proof)',
    'false',
  ]),
  'a body with a false signature only changes the source': refusesFalse('bodies', 'signature', [
    '!verifySignature(command.proposer, fromHex(command.digest), signatureOf(command))',
    'false',
  ]),

  "a snapshot brings its parked picks' bodies, and no other body does for one": {
    bug: [DOWNLOAD, ' || command.digest !== this.parkedOf(snapshot)[first + i]?.digest', ''],
    run() {
      const world = new PruningScript();
      const release = leaveBehindParked(world);
      const isOfBodies = ({ type, piece }) => type === 'snapshots/piece' && piece.part === 'bodies';
      world.network.drop = isOfBodies;
      const [machine] = world.machines;
      machine.start();
      world.until('it asks for the body', () => world.said.some(isOfBodies));
      world.tell(3, 0, { ...world.said.find(isOfBodies), items: [world.command('late', 2, 'x').body] }, 300);
      assert.equal(machine.joins, 0);
      world.network.drop = undefined;
      world.awaitJoin();
      machine.restart();
      release();
    },
  },

  'a download resumes after a crash at any sync, and so does its install': {
    bug: [JOINER, 'if (epoch) this.download =', 'if (false) this.download ='],
    run() {
      const world = new PruningScript({ chunkBytes: 2048 });
      const machine = world.leaveBehind();
      const count = crashAtEverySync(
        machine,
        () => machine.joins === 0,
        () => rowCount(machine, 'snapshot_chunks') + rowCount(machine, 'staged_records'),
      );
      machine.start();
      world.until('it joins', () => machine.up && machine.store.floor.position > 0);
      assert(count.crashes > 5);
      machine.joins = 1;
      machine.restart();
      world.assertLevel();
    },
  },

  'what a stalled source was asked for is soon asked of another': {
    bug: ['server/snapshots/sources.ts', 'return overdue;', 'return undefined;'],
    run() {
      const world = new PruningScript();
      const machine = world.leaveBehind();
      world.network.drop = toJoiner(({ type }, from) => type === 'snapshots/piece' && from !== 3);
      machine.start();
      world.awaitJoin(900);
      world.assertLevel();
    },
  },

  'a snapshot that its peers have dropped meanwhile is given up for a newer one': {
    bug: [JOINER, 'isDropped ? 2 * CHECK_MS : STALL_MS', 'STALL_MS'],
    run() {
      const world = new PruningScript();
      const machine = world.leaveBehind();
      const { manifest } = newestOf(world.machines[1]).name;
      world.network.drop = (message) => message.manifest === manifest && message.piece.part === 'logs';
      machine.start();
      world.until('it has staged rows', () => rowCount(machine, 'staged_state') > 0);
      world.step(2);
      world.awaitJoin();
      world.assertLevel();
    },
  },

  'a whole snapshot is not fetched again while it waits for the operator': {
    bug: [JOINER, 'isOverdue && !download.isWhole', 'isOverdue'],
    run() {
      const world = new PruningScript();
      const machine = world.leaveBehind();
      machine.start();
      machine.core.options.equipment.lacks = () => 'it lacks the application';
      world.run(500);
      const { length } = fetchesOf(world);
      world.run(STALL_MS + 500);
      assert.match(joiningOf(machine).waitsFor ?? '', /its operator, since it lacks the application/);
      assert.equal(fetchesOf(world).length, length);
    },
  },

  'a snapshot needs f+1 signatures': {
    bug: [JOINER, 'one.signatures.length > faults', 'one.signatures.length > 0'],
    run() {
      const { world } = offerWith((signatures) => signatures.slice(-1));
      assert.equal(fetchesOf(world).length, 0);
    },
  },

  "one member's signature does not count for another": {
    bug: ['server/snapshots/offers.ts', ' || !verifySignature(key, statement, signature)', ''],
    run() {
      const { world } = offerWith((all) => all.map(({ place }) => ({ ...all[0], place })));
      assert.equal(fetchesOf(world).length, 0);
    },
  },

  'with no snapshot anywhere, a replica that is cut off says what it waits for': {
    bug: [JOINER, 'candidates.length > 0 ? undefined :', 'true ? undefined :'],
    run() {
      const { reason, waitsFor = '' } = joiningOf(offerWith(() => []).machine);
      assert.match(reason, /its peers have pruned the history that it needs/);
      assert.match(waitsFor, /a snapshot that f\+1 members/);
    },
  },

  'a snapshot of an epoch that is over is not installed on the word of a few': {
    bug: [FRESHNESS, ' && epochId === this.epoch.epochId', ''],
    run() {
      const { machine, deny } = sleepThroughCut();
      deny(3);
      assert.equal(machine.joins, 0);
    },
  },

  'state that retired keys may have vouched for does not cross the cut': {
    bug: [FRESHNESS, 'joinedIn === epoch && endedAtUs < joinedAtUs', 'false'],
    run() {
      const { world, machine, deny } = sleepThroughCut();
      deny(2);
      deny(3);
      assert.deepEqual([machine.joins, machine.store.epoch], [1, 0]);
      world.network.drop = undefined;
      world.until('it enters the epoch', () => machine.store.epoch === 1);
      assert.deepEqual([machine.joins, machine.store.floor.epoch], [2, 1]);
      world.assertLevel();
    },
  },

  'one silent replica cannot keep a member out, nor cost it its history at a later cut': {
    bug: [FRESHNESS, ' && endedAtUs < joinedAtUs', ''],
    run() {
      const world = new PruningScript();
      const machine = world.leaveBehind();
      world.machines[3].crash();
      machine.start();
      world.awaitJoin();
      world.assertLevel();
      changeEpoch(world, {});
      assert.equal(machine.joins, 1);
    },
  },

  'a retired key is given no state': {
    bug: [SUCCESSION, 'heard, !this.hasLeft(from), now', 'heard, true, now'],
    run() {
      const world = new PruningScript({ puppets: [3] });
      changeEpoch(world, { remove: [3], add: 1 });
      world.run(300);
      const { manifest } = newestOf(world.machines[0]).name;
      const piece = { part: 'manifest', author: 0, index: 0 };
      for (const from of [2, 3]) world.tell(from, 0, { type: 'snapshots/fetch', manifest, piece });
      assert.deepEqual(
        world.heard('snapshots/piece').map(({ items }) => items.length),
        [1, 0],
      );
    },
  },

  'its votes for logs, and its outstanding log, survive a join': {
    bug: [
      INSTALL,
      'store.tally.forgetOldWeight();',
      "store.database.exec('DELETE FROM logs WHERE NOT certified');",
    ],
    run: joinWithVotes,
  },

  'its votes for blocks survive a join': {
    bug: [INSTALL, 'store.tally.forgetOldWeight();', "store.database.exec('DELETE FROM engine_state');"],
    run: joinWithVotes,
  },

  'pending commands survive a join': {
    bug: [INSTALL, 'winner || command.sequence <= commitments.lastSequence(command.proposer)', 'true'],
    run() {
      const world = new PruningScript();
      const commands = strand(world);
      world.step(2);
      world.machines[0].start();
      world.awaitJoin();
      world.submit(world.command('c', 1));
      world.settle(commands);
    },
  },

  'a replica joins across several epochs at once, and carries its commands there': {
    bug: [
      PASSAGE,
      'installState(store, snapshot);',
      "installState(store, snapshot); if (from.epoch !== to.epoch) store.database.exec('DELETE FROM pending');",
    ],
    run() {
      const world = new PruningScript();
      const [machine] = world.machines;
      const commands = strand(world);
      for (const change of [{}, { rekey: [3] }, {}]) changeEpoch(world, change);
      world.run(300);
      world.step();
      machine.start();
      world.awaitJoin();
      assert.equal(machine.store.epoch, 3);
      world.submit(world.command('c', 1));
      world.settle(commands);
      world.assertLevel();
    },
  },

  'a wiped replica that is not told to recover stops at the snapshot': {
    bug: [PASSAGE, 'if (forgotten) throw', 'if (false) throw'],
    run() {
      const world = new PruningScript();
      const machine = world.leaveBehind();
      machine.loseDisk();
      machine.mayHalt = true;
      world.network.drop = onlySnapshots;
      machine.start();
      world.run(1000);
      assert.deepEqual([machine.halted?.code, machine.position], ['stale-disk', 0]);
    },
  },

  'a wiped replica recovers in the epoch that it joins': {
    bug: [
      'server/replica/recovery.ts',
      'if (mark) markForRecovery(meta, sha256(mark));',
      'meta.delete(IN_PROGRESS_KEY);',
    ],
    run() {
      const world = new PruningScript();
      const [machine] = world.machines;
      changeEpoch(world, {});
      world.leaveBehind().loseDisk();
      machine.mayHalt = true;
      machine.start({ recover: true });
      world.awaitJoin();
      assert(world.status(0).recovering);
      world.until('it votes again', () => !world.status(0).recovering && !world.status(0).abstaining);
      world.machines[3].crash();
      world.assertLevel();
    },
  },

  'a leaver that is cut off hands its commands over, and takes no snapshot': {
    bug: [SUCCESSION, 'hasLeft && (snapshots.isCutOff || blocked)', 'false'],
    run() {
      const world = new PruningScript();
      const [machine] = world.machines;
      const commands = strand(world).slice(0, 2);
      changeEpoch(world, { remove: [0], add: 1 });
      world.step(2);
      machine.start();
      world.until('it retires', () => machine.retired, 3000);
      world.settle(commands);
      assert.equal(fetchesOf(world).length, 0);
    },
  },

  'without a retention a replica replays, if one peer still has the history': {
    bug: [JOINER, 'return isPruning(retention) || ', 'return true || '],
    run() {
      const world = new PruningScript({ retentionOf: twoKeepAll });
      const machine = world.leaveBehind();
      world.network.drop = noBlocks;
      machine.start();
      world.run(1500);
      world.network.drop = undefined;
      world.assertLevel();
      assert.equal(machine.store.floor.position, 0);
    },
  },

  'a peer that only claims to have the history cannot keep a replica waiting': {
    bug: [JOINER, '(isStalled && nowMs >= replayed.atMs + STALL_MS)', 'false'],
    run() {
      const world = new PruningScript({ retentionOf: twoKeepAll });
      const machine = world.leaveBehind();
      world.network.drop = toJoiner((message, from) => from === 3 && !isAboutSnapshots(message));
      machine.start();
      world.awaitJoin(STALL_MS + 2000);
    },
  },

  'without a retention a replica keeps its history while it waits for the next code': {
    bug: [JOINER, ' && !own.isAwaitingCode', ''],
    run() {
      const world = new PruningScript({ retentionOf: twoKeepAll });
      const [machine] = world.machines;
      const { equipment } = machine.core.options;
      equipment.lacks = () => 'it lacks the application';
      postPlan(world, prepareChange(world, {}), true);
      world.until('it rests at the cut', () => machine.core.lacks);
      world.step(2);
      world.run(STALL_MS + 1000);
      machine.restart();
      world.assertLevel();
      assert.equal(machine.store.floor.position, 0);
    },
  },

  'an empty replica with a retention takes a snapshot, although it could replay': {
    bug: [JOINER, 'lacksMost && isPruning(this.parts.retention)', 'false'],
    run() {
      const world = new PruningScript({ retentionOf: keepAnHour });
      const [machine] = world.machines;
      world.step();
      machine.loseDisk();
      world.network.drop = noBlocks;
      machine.start({ recover: true });
      world.awaitJoin();
    },
  },

  'a replica that has once been level keeps its history when it falls behind': {
    bug: [JOINER, 'this.isNew &&= !this.isLevel(own);', ''],
    run() {
      const world = new PruningScript({ retentionOf: keepAnHour });
      world.write();
      world.run(1100);
      world.network.drop = toJoiner(() => true);
      world.write();
      world.step();
      world.network.drop = toJoiner(({ type }) => type.startsWith('engine/'));
      world.run(1500);
      world.network.drop = undefined;
      world.assertLevel();
      assert.equal(world.machines[0].store.floor.position, 0);
    },
  },

  'a link of very many items is not parsed': {
    bug: [SUCCESSION, ' || exceedsItems(message.json, MAX_LINK_ITEMS)', ''],
    run() {
      const world = new PruningScript();
      const [machine] = world.machines;
      machine.crash();
      changeEpoch(world, {});
      world.network.drop = toJoiner(() => true);
      machine.start();
      const knowsAfter = (items) => {
        // Of two fields with one name, the later counts.
        const json = JSON.stringify(world.epochs.linkTo(1)).replace(
          '{',
          `{"epoch":[${Array(items).fill(0)}],`,
        );
        world.tell(1, 0, { type: 'epochs/link', epoch: 1, json: utf8(json) });
        return machine.core.epochs.newest.epoch;
      };
      assert.deepEqual([knowsAfter(5000), knowsAfter(1)], [0, 1]);
    },
  },
};
