// Measures what one client or one replica of four can add to an honest client's median commit, with real processes.
// The cases named honest-… measure the reverse: how much ordinary use gets through beside that client.
// Run it after a build, on a quiet machine: node scripts/measure-attacks.js [attack ...]
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../dist/sdk/index.js';
import { signCommand } from '../dist/server/crypto/ed25519.js';
import { replicaFolderIn } from '../dist/server/node/folder.js';
import { CLIENT_ATTACKS, commandsFrame, newKey, openSocket } from './attacks/clients.js';
import { HONEST_LOADS } from './attacks/honest.js';
import { PEER_ATTACKS } from './attacks/peers.js';
import { withLocalCluster } from './local-cluster.js';

const WARM_UP_MS = 1500;
const MEASURE_MS = 4000;
/** Replicas remember for 5 s that an address was heavy, and most attacks come from the honest client's. */
const REST_MS = 5500;
const BURSTS = 20;
const BURST_COMMANDS = 512;

const all = [HONEST_LOADS, CLIENT_ATTACKS, PEER_ATTACKS].flatMap(Object.keys);
const names = process.argv.length > 2 ? process.argv.slice(2) : all;
if (!names.every((name) => all.includes(name))) {
  console.error(`The attacks are: ${all.join(', ')}`);
  process.exit(2);
}

/** Fills the history with what is dear to read back: large checkpoints, and one very large command. */
async function writeHistory(client, id, apis) {
  const key = newKey();
  const history = { proposer: key.publicKey, bodies: [], positions: [] };
  let [sequence, answered, position] = [0, 0, 0];
  const note = (frame) => {
    if (frame.kind !== 'replies') return;
    answered = Math.max(answered, frame.replies.at(-1).sequence);
    position = frame.checkpoint.first;
  };
  const sockets = await Promise.all(apis.map((api) => openSocket(api, key.publicKey, note)));
  while (history.bodies.length < BURSTS) {
    const bodies = Array.from(
      { length: BURST_COMMANDS },
      () => signCommand(id, key, ++sequence, [Buffer.of(1)]).body,
    );
    for (let at = 0; at < bodies.length; at += 128)
      for (const socket of sockets) socket.send(commandsFrame(bodies.slice(at, at + 128)));
    while (answered < sequence) await sleep(5);
    history.bodies.push(bodies.at(-1));
    history.positions.push(position);
  }
  for (const socket of sockets) socket.terminate();
  const [large] = await Promise.all([1, 2, 3].map(() => client.submit(new Uint8Array(2 ** 20))));
  return { ...history, large: large.position, largeDigest: large.digest };
}

/** Commands go out at a steady rate whatever came of the last, so that a long stall counts for as long as it lasts. */
async function probe(client, durationMs) {
  const pending = [];
  for (const endMs = performance.now() + durationMs; performance.now() < endMs; await sleep(47)) {
    const startMs = performance.now();
    pending.push(client.submit('probe').then(() => performance.now() - startMs));
  }
  const sorted = (await Promise.all(pending)).sort((a, b) => a - b);
  return { median: sorted[sorted.length >> 1], worst: sorted.at(-1) };
}

await withLocalCluster({}, async (local, folder) => {
  const { id, replicas } = local.cluster;
  const apis = replicas.map(({ api }) => api);
  const client = await connect({ cluster: local.cluster });
  const history = await writeHistory(client, id, apis);
  await probe(client, WARM_UP_MS);
  const quiet = await probe(client, MEASURE_MS);
  console.log(`Quiet: median ${Math.round(quiet.median)} ms`);
  for (const name of names) {
    const isPeer = name in PEER_ATTACKS;
    if (isPeer) await local.stop([3]);
    const attacker = fork(new URL('attacks/attacker.js', import.meta.url), { serialization: 'advanced' });
    attacker.send({
      name,
      id,
      cluster: local.cluster,
      apis,
      history,
      probe: client.proposer,
      folder: replicaFolderIn(folder, 3),
    });
    await once(attacker, 'message');
    await probe(client, WARM_UP_MS);
    const before = await client.submit('before');
    const startMs = performance.now();
    const { median, worst } = await probe(client, MEASURE_MS);
    const after = await client.submit('after');
    const rate = Math.round((1000 * (after.position - before.position)) / (performance.now() - startMs));
    if (attacker.exitCode !== null) throw new Error(`the attack ${name} ended early`);
    console.log(
      `${name}: adds ${Math.round(median - quiet.median)} ms, worst commit ${Math.round(worst)} ms, ${rate} commands/s`,
    );
    attacker.kill('SIGKILL');
    await once(attacker, 'exit');
    if (isPeer) await local.start([3]);
    await probe(client, REST_MS);
  }
  await client.close();
});
