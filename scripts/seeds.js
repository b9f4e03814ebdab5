// Runs the cluster simulator over a range of seeds: npm run seeds -- [--from 1] [--count 10000] [--epochs] [--verbose]
// With --epochs it runs only those of the range that change the epoch.
import { inspect, parseArgs } from 'node:util';
import { load } from '../test/simulator/bundle.js';

const { values } = parseArgs({
  options: {
    from: { type: 'string', default: '1' },
    count: { type: 'string', default: '10000' },
    epochs: { type: 'boolean', default: false },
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
    console.log(
      `${world.agenda.nowMs.toFixed(1)} ms ${sender} > ${to} ${message.type} ${number ?? ''}${message.epoch ? ` in epoch ${message.epoch}` : ''}`,
    );
  };
}

const { runSeed, hasChanges } = await load('test/simulator/seed.ts');
const startedMs = performance.now();
const seeds = Array.from({ length: count }, (_, i) => from + i).filter(
  (seed) => !values.epochs || hasChanges(seed),
);
let [done, failed, commitments, epochs, joins] = [0, 0, 0, 0, 0];
for (const seed of seeds) {
  try {
    const run = runSeed(seed, values.verbose ? narrate : undefined);
    commitments += run.commitments;
    epochs += run.epochs;
    joins += run.joins;
  } catch (error) {
    failed++;
    console.log(values.verbose ? inspect(error, { depth: 3, breakLength: 160 }) : error.message);
  }
  if (++done % 500 === 0 || done === seeds.length) {
    const seconds = Math.round((performance.now() - startedMs) / 1000);
    console.log(
      `${done} seeds, ${failed} failed, ${commitments} commitments, ${epochs} changes of epoch, ${joins} joins by snapshot, ${seconds} s`,
    );
  }
  // Native memory of closed databases is freed between tasks.
  await new Promise(setImmediate);
}
process.exitCode = failed > 0 ? 1 : 0;
