// One seeded run on a healthy LAN: how much can one faulty replica, which is a client too, add to a commit?
import assert from 'node:assert/strict';
import { BYZANTINE, corrupt } from './byzantine.js';
import { SLOWDOWNS } from './slowdowns.js';
import { World } from './world.js';

export const MOST_ADDED_MS = 100;
const WARM_UP_MS = 1000;
const PROBES = 40;
const PROBE_EVERY_MS = 97;
const OWN_COMMAND_EVERY_MS = [61, 61, 7];

/** The median time from sending a command to all until f+1 honest replicas have executed it, as the SDK needs. */
function medianMs(world, attacks) {
  const { agenda, random, machines } = world;
  const faulty = random.below(machines.length);
  if (attacks.length > 0) corrupt(machines[faulty], attacks);
  world.network.delayMs = () => 0.3 + random.exponential(0.5);
  world.turnDelayMs = () => 0.1 + random.exponential(0.3);
  world.start();

  const durationMs = WARM_UP_MS + PROBES * PROBE_EVERY_MS;
  if (attacks.length > 0) {
    // As a client it reaches only some replicas, and says that it reaches all.
    const [next, last] = [1, 2].map((ahead) => (faulty + ahead) % machines.length);
    const reached = [[faulty], [faulty, next], [next, last]][random.below(3)];
    const everyMs = OWN_COMMAND_EVERY_MS[random.below(OWN_COMMAND_EVERY_MS.length)];
    for (let sequence = 1; sequence * everyMs < durationMs; sequence++) {
      const command = world.command('attacker', sequence);
      agenda.after(sequence * everyMs, () => world.submit(command, reached, { sentToAll: true }));
    }
  }

  const waiting = new Map();
  const latencies = [];
  world.checker.onExecuted = (machine, { digest }) => {
    const probe = waiting.get(digest);
    if (
      probe?.by.add(machine).size === world.faults + 1 &&
      waiting.delete(digest) &&
      probe.atMs >= WARM_UP_MS
    )
      latencies.push(agenda.nowMs - probe.atMs);
  };
  for (let sequence = 1; agenda.nowMs < durationMs; sequence++) {
    const command = world.command('probe', sequence);
    waiting.set(command.digest, { atMs: agenda.nowMs, by: new Set() });
    world.submit(command);
    world.run(PROBE_EVERY_MS);
  }
  world.until('every probe commits', () => waiting.size === 0);
  return latencies.sort((a, b) => a - b)[latencies.length >> 1];
}

/** Goes through every attack in turn, with one or two more by lot. */
export function attacksOf(turn, random) {
  const names = Object.keys(BYZANTINE);
  return [
    ...new Set([
      names[turn % names.length],
      ...random.shuffled(Object.keys(SLOWDOWNS)).slice(0, random.below(3)),
    ]),
  ];
}

let quietMs;

/** Throws if the attacks add too much. */
export function checkLatency(world, attacks) {
  if (quietMs === undefined) {
    const quiet = new World();
    quietMs = medianMs(quiet, []);
    quiet.close();
  }
  const addedMs = medianMs(world, attacks) - quietMs;
  assert(addedMs <= MOST_ADDED_MS, `the attack adds ${Math.round(addedMs)} ms to the median commit`);
  return addedMs;
}
