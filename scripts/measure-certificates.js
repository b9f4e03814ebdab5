// The CPU cost of each kind of certificate. Usage: npm run build && node scripts/measure-certificates.js [replicas...]
import { randomBytes } from 'node:crypto';
import { CERTIFICATE_KINDS, quorumSize } from '../dist/sdk/protocol/cluster.js';
import { signingKey } from '../dist/server/crypto/ed25519.js';
import { createScheme, createVerifier, dealThresholdKeys } from '../dist/server/crypto/scheme.js';

const STATEMENTS = 40;
const ROUNDS = 7;

/** Microseconds of CPU a call, so that other work on the machine counts for little. */
function cost(items, call) {
  const before = process.cpuUsage();
  for (const item of items) if (!call(item)) throw new Error('a valid signature was refused');
  const { user, system } = process.cpuUsage(before);
  return (user + system) / items.length;
}

function measure(certificates, replicas) {
  const keys = Array.from({ length: replicas }, () => signingKey(randomBytes(32)));
  const { groupKey, shares } = dealThresholdKeys(replicas);
  const members = keys.map(({ publicKey }, i) => ({ key: publicKey, shareKey: shares[i].shareKey }));
  const cluster = { certificates, groupKey, replicas: members };
  const schemes = keys.map((key, i) => createScheme(cluster, i, key, shares[i].secret));
  const [collector] = schemes;
  let bytes;

  // Every statement is new, so the cache of verified signatures helps only where it does in a replica.
  const rounds = Array.from({ length: ROUNDS }, () => {
    const votes = Array.from({ length: STATEMENTS }, (_, i) => {
      const statement = randomBytes(128);
      const quorum = Array.from({ length: quorumSize(replicas) }, (_, j) => (i + j) % replicas);
      return { statement, shares: new Map(quorum.map((j) => [j, schemes[j].share(statement)])) };
    });
    const others = votes.flatMap(({ statement, shares }) =>
      [...shares].filter(([j]) => j > 0).map(([j, share]) => [j, statement, share]),
    );
    const outsider = createVerifier(cluster);
    return {
      share: cost(votes, () => collector.share(randomBytes(128))),
      'verify share': cost(others, (vote) => collector.verifyShare(...vote)),
      combine: cost(votes, (vote) => {
        vote.certificate = collector.combine(vote.statement, vote.shares);
        bytes = vote.certificate.length;
        return true;
      }),
      verify: cost(votes, ({ statement, certificate }) => outsider.verify(statement, certificate)),
    };
  });
  const median = (step) => rounds.map((round) => round[step]).sort((a, b) => a - b)[ROUNDS >> 1];
  const costs = Object.keys(rounds[0]).map((step) => [`${step} µs`, Math.round(median(step))]);
  return { certificates, replicas, bytes, ...Object.fromEntries(costs) };
}

const sizes = process.argv.length > 2 ? process.argv.slice(2).map(Number) : [4, 16];
if (!sizes.every((size) => Number.isInteger(size) && size >= 4 && size <= 100)) {
  console.error('Give numbers of replicas from 4 to 100.');
  process.exit(2);
}
console.table(sizes.flatMap((size) => CERTIFICATE_KINDS.map((kind) => measure(kind, size))));
