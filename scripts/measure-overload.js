// Offers a cluster twice what it can order, from clients that ignore its refusals, in turns with a load that it can
// bear. The SDK would slow down, so this speaks the socket's frames itself. Run it after a build:
//   node scripts/measure-overload.js [requests in a command] [turns]
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { encodeClientFrame } from '../dist/sdk/protocol/frames.js';
import { Replicas } from '../dist/sdk/replicas.js';
import { signCommand, signingKey } from '../dist/server/crypto/ed25519.js';
import { withLocalCluster } from './local-cluster.js';

const [batch = 200, turns = 3] = process.argv.slice(2).map(Number);
const PROPOSERS = 16;
/** For each proposer: enough to reach the peak, and too few to be held back. */
const IN_FLIGHT = batch < 20 ? 80 : 32;
const REQUEST_BYTES = 128;
const TICK_MS = 5;
const MAX_UNSENT_BYTES = 16 * 2 ** 20;
/** Long enough to fill the backlog. */
const FILL_MS = 5000;
const MEASURE_MS = 15_000;

let refusals = 0;

class Flooder {
  key = signingKey(randomBytes(32));
  sequence = 0;
  /** By rising sequence number. */
  unanswered = new Map();

  constructor(cluster) {
    this.replicas = new Replicas(cluster, this.key.publicKey);
    this.replicas.listeners.add(this);
    this.replicas.open();
  }

  received({ replica }, frame) {
    if (frame.kind === 'refused') {
      refusals++;
      const command = this.unanswered.get(frame.sequence);
      if (command) command.refused = true;
    }
    for (const { sequence } of frame.kind === 'replies' ? frame.replies : []) {
      const repliers = this.unanswered.get(sequence)?.repliers.add(replica);
      if (repliers?.size > this.replicas.faults) this.unanswered.delete(sequence);
    }
  }

  dropped({ replica, problem }) {
    throw new Error(`the link to replica ${replica} ended: ${problem}`);
  }

  /** The replicas do not take its bytes. It drops what falls due meanwhile, or it would run out of memory. */
  get isBlocked() {
    return this.replicas.links.some(({ socket }) => socket.bufferedBytes > MAX_UNSENT_BYTES);
  }

  /** Sends so many commands to all: refused ones first, since later ones would only wait for them. */
  send(count) {
    const bodies = [];
    for (const command of this.unanswered.values()) {
      if (bodies.length === count) break;
      if (command.refused) bodies.push(command.body);
      command.refused = false;
    }
    while (bodies.length < count) bodies.push(this.sign());
    if (count > 0) this.replicas.broadcast(encodeClientFrame({ kind: 'commands', bodies }));
  }

  sign() {
    const bytes = randomBytes(batch * REQUEST_BYTES);
    const requests = Array.from({ length: batch }, (_, i) =>
      bytes.subarray(i * REQUEST_BYTES, (i + 1) * REQUEST_BYTES),
    );
    const { body } = signCommand(this.replicas.clusterId, this.key, ++this.sequence, requests);
    this.unanswered.set(this.sequence, { body, refused: false, repliers: new Set() });
    return body;
  }
}

async function during(durationMs, tick) {
  for (const endMs = performance.now() + durationMs; performance.now() < endMs; await sleep(TICK_MS)) tick();
}

/** Commands ordered a second, by the replicas' own count. */
async function measure(cluster, name, tick) {
  await during(FILL_MS, tick);
  const sample = async () => ({ position: await cluster.position(0), atMs: performance.now(), refusals });
  const samples = Promise.all([sample(), sleep(MEASURE_MS).then(sample)]);
  await during(MEASURE_MS + 1000, tick);
  const [first, last] = await samples;
  const perSecond = (field) => Math.round((1000 * (last[field] - first[field])) / (last.atMs - first.atMs));
  const megabytes = (await cluster.usage()).map(({ memoryBytes }) => Math.round(memoryBytes / 1e6));
  console.log(
    `${name}: ${perSecond('position') * batch} requests/s, ${perSecond('refusals')} refusals/s, ${Math.max(...megabytes)} MB`,
  );
  return perSecond('position');
}

/** Keeps to the rate whatever comes back. */
function flood(flooders, commandsPerSecond) {
  const startMs = performance.now();
  let sent = 0;
  return () => {
    const due = Math.floor(((performance.now() - startMs) * commandsPerSecond) / 1000);
    const each = Math.floor((due - sent) / flooders.length);
    for (const flooder of flooders) if (!flooder.isBlocked) flooder.send(Math.min(each, IN_FLIGHT));
    sent += Math.min(each, IN_FLIGHT) * flooders.length;
  };
}

async function drain(flooders) {
  for (let tries = 0; flooders.some(({ unanswered }) => unanswered.size > 0); tries++) {
    if (tries === 600) throw new Error('some commands were never answered');
    for (const flooder of flooders) {
      const refused = [...flooder.unanswered.values()].filter((command) => command.refused);
      flooder.send(Math.min(refused.length, IN_FLIGHT));
    }
    await sleep(100);
  }
}

await withLocalCluster({}, async (cluster) => {
  const flooders = [];
  while (flooders.length < PROPOSERS) flooders.push(new Flooder(cluster.cluster));
  while (!flooders.every(({ replicas }) => replicas.links.every(({ isUp }) => isUp))) await sleep(10);
  const topUp = () => {
    for (const flooder of flooders) flooder.send(IN_FLIGHT - flooder.unanswered.size);
  };
  // Each flood is held against the mean of the turns before and after it, since a machine's speed drifts.
  const shares = [];
  for (let before = await measure(cluster, 'At capacity', topUp); shares.length < turns; ) {
    const flooded = await measure(cluster, 'At twice that', flood(flooders, 2 * before));
    await drain(flooders);
    const after = await measure(cluster, 'At capacity', topUp);
    shares.push(`${Math.round((200 * flooded) / (before + after))}%`);
    before = after;
  }
  console.log(`Kept: ${shares.join(', ')}`);
  for (const { replicas } of flooders) replicas.close();
});
