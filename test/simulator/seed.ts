// One seeded run: build a cluster, hurt it, heal it, and demand progress.

import assert from 'node:assert/strict';
import { BEHAVIOURS } from '../../server/simulation/behaviours.js';
import { createFaultyCore } from '../../server/simulation/faulty.js';
import { BYZANTINE, corrupt } from './byzantine.js';
import { scheduleClients } from './clients.js';
import { scheduleChanges } from './epoch-chaos.js';
import { attacksOf, checkLatency } from './latency.js';
import { Machine } from './machine.js';
import { isTidy, pruningParts } from './pruning.js';
import { createSingleLeader } from './single-leader.js';
import { World } from './world.js';

const CHAOS_MS = 6000;
const HEALED_WITHIN_MS = 90_000;
/** These seeds have a healthy network, and check the latency under attack. */
const TIMED_EVERY = 9;
const TIMED_TERMS = [{}, { strategy: 'anchor-high', sealing: 'required' }];
const HOUR_MS = 3_600_000;

const isTimed = (seed) => seed % TIMED_EVERY === 0;
const hasSingleLeader = (seed) => seed % 13 === 0;
/** These seeds change the epoch up to three times. */
export const hasChanges = (seed) => [2, 5].includes(seed % 7) && !isTimed(seed) && !hasSingleLeader(seed);

/** These seeds take a snapshot every few blocks, and prune. */
export const hasPruning = (seed) =>
  [1, 2, 4, 7].includes(seed % 8) && !isTimed(seed) && !hasSingleLeader(seed);

function createWorld(seed) {
  const world = new World({
    seed,
    replicas: [4, 4, 5, 7][seed % 4],
    limits: seed % 3 === 0 ? { backlogCommands: 4 } : {},
    tuning: {
      roundTimeoutMs: 300,
      ...(seed % 3 === 0 && { heldBackCommands: 8, clientShare: 0.5 }),
      ...(hasPruning(seed) && { snapshotStepBytes: [4096, 8192, 16_384][Math.floor(seed / 8) % 3] }),
    },
    ...(hasPruning(seed) && pruningParts(seed)),
    cluster: {
      strategy: { 1: 'anchor', 3: 'anchor-set', 5: 'timestamp', 7: 'anchor' }[seed % 11] ?? 'anchor-high',
      sealing: [undefined, 'allowed', 'required', 'allowed', 'allowed'][seed % 5],
    },
    ...(hasSingleLeader(seed) && {
      createEngine: createSingleLeader,
      portability: { recalled: () => 1, bare: (decision) => decision },
    }),
    checksRecords: (hasChanges(seed) || hasPruning(seed)) && seed % 2 === 0,
  });
  const { random } = world;
  const slowness = [0.2, 0.2, 3][random.below(3)];
  world.turnDelayMs = () => 0.05 + random.exponential(slowness);
  world.network.noticesDown = random.next() < 0.5;
  for (const machine of world.machines) {
    if (random.next() < 0.25) machine.clockSkewMs = (random.next() * 6 - 3) * HOUR_MS;
  }
  return world;
}

/** Spends one of the f faults. Returns what the replica does. */
function makeFaulty(machine, hasCuts) {
  const { world, index } = machine;
  const { random, agenda } = world;
  const lot = random.next();
  // A newcomer must live to say that it is ready.
  const isNewcomer = machine.joinsBy !== undefined;
  if (hasCuts && (random.next() < 0.25 || (isNewcomer && lot < 0.4))) {
    machine.willLoseDisk = machine.losesDiskAtCut = true;
    if (random.next() < 0.5)
      agenda.after(random.exponential(500), () => {
        if (machine.losesDiskAtCut) machine.earlyBackup = machine.backup();
      });
    return `${index}=lost-disk-at-cut`;
  }
  if (lot < 0.15) {
    machine.willLoseDisk = true;
    let backup;
    const atMs = random.next() * CHAOS_MS;
    if (lot < 0.08) agenda.after(atMs * random.next(), () => (backup = machine.backup()));
    agenda.after(atMs, () => {
      machine.loseDisk(backup);
      machine.start({ recover: true });
    });
    return `${index}=lost-disk`;
  }
  if (lot < 0.22) {
    machine.willLoseDisk = true;
    agenda.after(random.next() * CHAOS_MS, () => machine.retire());
    return `${index}=dead`;
  }
  if (lot < 0.4) {
    const twin = new Machine(world, index);
    world.machines.push(twin);
    for (const copy of [machine, twin]) corrupt(copy, []);
    return `${index}=twins`;
  }
  const behaviours = random.shuffled(Object.keys(BYZANTINE)).slice(0, 1 + random.below(2));
  const unfair = random.next() < 0.4 ? [BEHAVIOURS[random.below(BEHAVIOURS.length)]] : [];
  corrupt(machine, behaviours, (options, now) => createFaultyCore(options, now, { behaviours: unfair }));
  return `${index}=${[...behaviours, ...unfair].join('+')}`;
}

function assignFaults(world, hasCuts) {
  const { random } = world;
  if (world.createEngine) return [];
  const chosen = random.shuffled(world.machines).slice(0, random.next() < 0.85 ? world.faults : 0);
  return chosen.map((machine) => makeFaulty(machine, hasCuts));
}

function scheduleChaos(world) {
  const { random, agenda, network, machines } = world;
  const any = () => machines[random.below(machines.length)];
  const troubles = [
    function weather() {
      const meanMs = [1, 5, 40][random.below(3)];
      network.delayMs = () => random.exponential(random.next() < 0.02 ? 400 : meanMs);
      network.dropRate = [0, 0, 0.02, 0.2][random.below(4)];
      network.duplicateRate = [0, 0.1][random.below(2)];
    },
    function partition() {
      const shuffled = random.shuffled(machines);
      const cut = random.below(machines.length);
      network.partition(shuffled.slice(0, cut), shuffled.slice(cut));
    },
    function crash() {
      for (const machine of random.next() < 0.15 ? machines : [any()]) {
        machine.effectsLeft = random.below(60);
        machine.restartAfterMs = random.exponential(random.next() < 0.5 ? 2 : 500);
      }
    },
    function cutOffAtCertificate() {
      // The moment at which few know of a QC is the most delicate one, and chance alone rarely hits it.
      let left = random.below(8);
      network.drop = (message, from) => {
        if (!['engine/proposal', 'engine/progress'].includes(message.type) || left-- > 0) return false;
        network.drop = undefined;
        network.partition([machines[from]]);
        return true;
      };
    },
    function clockJump() {
      any().clockSkewMs += (random.next() * 2 - 1) * HOUR_MS;
    },
    () => network.partition(),
  ];
  troubles[0]();
  for (let left = random.below(24); left > 0; left--) {
    agenda.after(random.next() * CHAOS_MS, troubles[random.below(troubles.length)]);
  }
}

function heal(world) {
  const { network, random } = world;
  Object.assign(network, {
    dropRate: 0,
    duplicateRate: 0,
    drop: undefined,
    delayMs: () => 0.5 + random.next() * 5,
  });
  network.partition();
  for (const machine of world.machines) {
    machine.effectsLeft = Number.POSITIVE_INFINITY;
    machine.asleep = false;
    machine.start();
  }
}

/** Returns whether all changes are done. */
function scheduleEpochs(world, story, isCalm) {
  const { random, agenda, machines } = world;
  const count = 1 + random.below(3);
  world.tuning.listenSeconds = [0, 0.2][random.below(2)];
  if (random.next() < 0.3) {
    const sleeper = machines[random.below(machines.length)];
    story.push(`${sleeper.index} sleeps`);
    agenda.after(random.exponential(300), () => {
      sleeper.asleep = true;
      sleeper.crash();
    });
  }
  // A replica that missed the replacement of all its peers has nobody to ask.
  const readLinks = () => {
    const knowsMore = (machine, other) =>
      world.network.reaches(machine, other) &&
      other.core.epochs.newest.epoch > machine.core.epochs.newest.epoch;
    for (const machine of machines)
      if (isCalm() && !world.honest.some((other) => knowsMore(machine, other))) machine.readLinks();
    agenda.after(2000, readLinks);
  };
  readLinks();
  return scheduleChanges(world, {
    count,
    withinMs: CHAOS_MS,
    makeFaulty: (machine) => makeFaulty(machine, true),
    isCalm,
    story,
  });
}

function demandProgress(world, due) {
  const { checker } = world;
  const running = () => world.members.filter((machine) => machine.honest && machine.up);
  const level = () =>
    running().every(({ core }) => {
      if (core.tenure.epoch.epoch < world.cluster.epoch) return false;
      const { position, receiptPosition, recovering, open, backlog } = core.status();
      return (
        position === checker.order.length &&
        receiptPosition === position &&
        !recovering &&
        open + backlog.commands === 0
      );
    });
  const isSettled = (command) =>
    checker.isCommitted(command) || world.cluster.proposers?.includes(command.proposer) === false;
  const done = () => level() && due.every(isSettled) && checker.unkeptPromises().length === 0;
  world.until('everything that was accepted commits everywhere', done, HEALED_WITHIN_MS);

  const isLeaving = (machine) => machine.up && !running().includes(machine);
  world.until('honest leavers retire', () => !world.honest.some(isLeaving), HEALED_WITHIN_MS);

  // Every honest chain must still grow, so each replica in turn is the only one to get a command.
  for (const machine of running()) {
    const command = world.command(`late ${machine.index}`, 1);
    const answers = [];
    machine.submit(command, (answer) => answers.push(answer), { sentToAll: false });
    world.until('an answer', () => answers.length > 0);
    assert.equal(answers[0].status, 'accepted');
  }
  const isFaulty = (author) =>
    !running().includes(world.machines[world.indexOf(world.cluster.replicas[author].key)]);
  const isBack = ({ replica }) =>
    !replica.engine.status().abstaining && replica.recovery.awaitedAuthors.every(isFaulty);
  world.until('a recovered replica votes again', () => running().every(isBack), HEALED_WITHIN_MS);
  world.until('new commands commit everywhere', done, HEALED_WITHIN_MS);
  world.run(2500);
  world.until('the cluster settles', done, HEALED_WITHIN_MS);
  world.until('snapshots and pruning settle', () => running().every(isTidy), HEALED_WITHIN_MS);
}

function demandSilence(world) {
  const heights = () =>
    new Set(world.honest.map(({ core, up }) => up && core.status().executedHeight).filter(Boolean));
  world.until('every replica has the last decision', () => heights().size === 1);
  // History still grows old for a replica whose clock has yet to reach the agreed time.
  const isAging = (machine) =>
    machine.retention.age && machine.now().wallUs < machine.store.commitments.tip().timestamp;
  const silent = world.members.filter((machine) => !isAging(machine));
  const changes = () =>
    silent.map(({ store }) => store.database.prepare('SELECT total_changes()').pluck().get());
  const before = changes();
  world.run(4000);
  assert.deepEqual(changes(), before, 'an idle cluster wrote to disk');
}

function survive(world, story, hasCuts) {
  let isCalm = false;
  world.start();
  const due = scheduleClients(world, CHAOS_MS, { hasChanges: hasCuts });
  const areChangesDone = hasCuts ? scheduleEpochs(world, story, () => isCalm) : () => true;
  scheduleChaos(world);
  world.run(CHAOS_MS + 200);
  isCalm = true;
  heal(world);
  world.until('every plan takes effect', areChangesDone, HEALED_WITHIN_MS);
  // The last rush of commands is sent.
  if (hasCuts) world.run(1000);
  demandProgress(world, due);
  world.checker.checkAtRest();
  if (world.machines.every((machine) => machine.honest)) demandSilence(world);
}

/** Throws if a promise is broken. The same seed always sends the same messages at the same times. */
export function runSeed(seed, watch = undefined) {
  const world = isTimed(seed) ? new World({ seed, cluster: TIMED_TERMS[seed % 2] }) : createWorld(seed);
  let faults = [];
  try {
    faults = isTimed(seed)
      ? attacksOf(seed / TIMED_EVERY, world.random)
      : assignFaults(world, hasChanges(seed));
    watch?.(world, faults);
    const addedMs = isTimed(seed) ? checkLatency(world, faults) : survive(world, faults, hasChanges(seed));
    return {
      commitments: world.checker.order.length,
      epochs: world.cluster.epoch,
      joins: world.machines.reduce((joins, machine) => joins + machine.joins, 0),
      faults,
      addedMs,
    };
  } catch (error) {
    const setting = `${world.replicas} replicas, faults [${faults.join(', ')}], at ${Math.round(world.agenda.nowMs)} ms`;
    const replay = `Replay it with: npm run seeds -- --from ${seed} --count 1 --verbose`;
    const statuses = world.machines.map(({ up, core, index }) =>
      up
        ? {
            index,
            epoch: core.tenure.epoch.epoch,
            newest: core.epochs.newest.epoch,
            handover: core.handover?.left,
            waitsFor: core.plans.all.map(({ waitsFor }) => waitsFor),
            ...core.status(),
            floor: core.store.floor,
            snapshots: core.snapshots.status(),
          }
        : 'down',
    );
    throw Object.assign(
      new Error(`seed ${seed} (${setting}): ${error.message}\n${replay}`, { cause: error }),
      { statuses },
    );
  } finally {
    world.close();
  }
}
