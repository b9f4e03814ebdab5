// Runs the cluster simulator over a range of seeds: npm run seeds -- [--from 1] [--count 10000] [--verbose]
import { inspect, parseArgs } from 'node:util';
import { load } from '../test/simulator/bundle.js';

const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    count: { type: 'string', default: '10000' },
    verbose: { type: 'boolean', default: false },
  },
});
const [from, count] = [Number(values.from), Number(values.count)];
if (!Number.isInteger(from) || !Number.isInteger(count) || count < 1) {
  console.error('--from and --count take whole numbers');
  process.exit(2);
}

function narrate(world, faults) {
  console.log(`faults: ${faults.join(', ') || 'none'}`);
  world.network.watch = (message, sender, to) => {
    const { log, block } = message.proposal ?? {};
    const number =
      log?.number ??
      block?.round ??
      message.ballot?.round ??
      message.head?.number ??
      message.number ??
      message.round;
    console.log(`${world.agenda.nowMs.toFixed(1)} ms ${sender} > ${to} ${message.type} ${number ?? ''}`);
  };
}

const { runSeed } = await load('test/simulator/seed.ts');
const startedMs = performance.now();
let [failed, commitments] = [0, 0];
for (let seed = from; seed < from + count; seed++) {
  try {
    commitments += runSeed(seed, values.verbose ? narrate : undefined).commitments;
  } catch (error) {
    failed++;
    console.log(values.verbose ? inspect(error, { depth: 3, breakLength: 160 }) : error.message);
  }
  const done = seed - from + 1;
  if (done % 500 === 0 || done === count) {
    const seconds = Math.round((performance.now() - startedMs) / 1000);
    console.log(`${done} seeds, ${failed} failed, ${commitments} commitments, ${seconds} s`);
  }
  // Native memory of closed databases is freed between tasks.
  await new Promise(setImmediate);
}
process.exitCode = failed > 0 ? 1 : 0;
