// Seeded log streams for property tests, in the format of log stream files.
import fc from 'fast-check';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import { OrderingRule } from '../../server/ordering/rule.js';
import { Random } from '../../server/simulation/random.js';

const range = (count) => Array.from({ length: count }, (_, i) => i);

export const shapes = fc.record({
  seed: fc.noBias(fc.integer()),
  replicas: fc.constantFrom(4, 4, 4, 5, 6, 7, 10),
  size: fc.noBias(fc.integer({ min: 1, max: 24 })),
  proposers: fc.constantFrom(1, 3, 8, 50),
  /** How far, in commands, a replica's order strays from the true one. */
  disorder: fc.constantFrom(1, 4, 10, 100),
  rivalShare: fc.constantFrom(0, 0, 0.2),
});

function commandsOf({ size, proposers, rivalShare }, random) {
  const last = new Map();
  const commands = [];
  for (const born of range(size)) {
    const proposer = `p${random.below(proposers)}`;
    last.set(proposer, (last.get(proposer) ?? 0) + 1);
    do {
      const digest = `${random.below(100)}-${commands.length}`;
      commands.push({ digest, proposer, sequence: last.get(proposer), born });
    } while (random.next() < rivalShare);
  }
  return commands;
}

const arrivalOrder = (commands, disorder, random) =>
  commands
    .map((command) => ({ ...command, timestamp: Math.floor(command.born + random.next() * disorder) }))
    .sort((a, b) => a.timestamp - b.timestamp);

/** Any order, any stamps, with omissions and repeats. */
function arbitraryLog(commands, disorder, random) {
  const base = arrivalOrder(commands, disorder, random);
  const ordered = [base, base.toReversed(), random.shuffled(base)][random.below(3)];
  const omitted = random.below(2) * random.next();
  return ordered
    .flatMap((entry) => (random.next() < omitted ? [] : random.next() < 0.1 ? [entry, entry] : [entry]))
    .map((entry) => ({
      ...entry,
      timestamp: [entry.timestamp, -1e6, 1e6, random.below(30)][random.below(4)],
    }));
}

const cutSize = (random, size) => (random.next() < 0.3 ? 0 : random.below(size + 2));

export function toFile(replicas, batches) {
  const entries = batches.flat().flatMap((log) => log.entries);
  return {
    replicas,
    commands: Object.fromEntries(
      entries.map(({ digest, proposer, sequence }) => [digest, { proposer, sequence }]),
    ),
    batches: batches.map((batch) =>
      batch.map(({ author, entries }) => ({
        replica: author,
        entries: entries.map((e) => [e.digest, e.timestamp]),
      })),
    ),
  };
}

/** Order-batches in which no replica need be honest. */
export function wildBatches(shape) {
  const random = new Random(shape.seed);
  const commands = commandsOf(shape, random);
  const logs = range(shape.replicas).map(() =>
    (random.next() < 0.3 ? arbitraryLog : arrivalOrder)(commands, shape.disorder, random),
  );
  const batches = [];
  while (logs.some((log) => log.length > 0)) {
    batches.push(
      logs.map((log, author) => ({ author, entries: log.splice(0, cutSize(random, shape.size)) })),
    );
  }
  return batches;
}

/**
 * Runs the rule until it settles, on f arbitrary logs and honest ones that keep the mempool's rules:
 * rising stamps, no gap for a proposer, nothing for a taken slot, and relay of whatever is open.
 */
export function runWithHonestQuorum(shape, strategy) {
  const { replicas, disorder, size } = shape;
  const random = new Random(shape.seed);
  const commands = commandsOf(shape, random);
  const rule = new OrderingRule({ replicas, strategy });
  const faulty = new Set(random.shuffled(range(replicas)).slice(0, faultsTolerated(replicas)));
  const members = range(replicas).map((author) => {
    if (faulty.has(author)) return { author, chain: arbitraryLog(commands, disorder, random), agreed: 0 };
    const inbox = arrivalOrder(commands, disorder, random).filter(() => random.next() < 0.95);
    return {
      author,
      chain: [],
      agreed: 0,
      inbox,
      held: [],
      clock: -1e3,
      offset: random.below(2) * random.below(20),
    };
  });
  const honest = members.filter(({ inbox }) => inbox);

  function log(member, arrivals) {
    const isCovered = (proposer, sequence) =>
      rule.isTaken(proposer, sequence) ||
      member.chain.some((e) => e.proposer === proposer && e.sequence === sequence);
    const isDue = ({ proposer, sequence }) => range(sequence - 1).every((k) => isCovered(proposer, k + 1));
    for (const arrival of [undefined, ...arrivals]) {
      if (arrival) member.held.push(arrival);
      for (let at = member.held.findIndex(isDue); at >= 0; at = member.held.findIndex(isDue)) {
        const [entry] = member.held.splice(at, 1);
        if (
          rule.isTaken(entry.proposer, entry.sequence) ||
          member.chain.some((e) => e.digest === entry.digest)
        )
          continue;
        member.clock = Math.max(member.clock + 1, entry.timestamp + member.offset);
        member.chain.push({ ...entry, timestamp: member.clock });
      }
    }
  }

  const order = [];
  const batches = [];
  do {
    const certified = members.flatMap(({ chain, agreed }) => chain.slice(0, agreed));
    const relayed = certified.map((entry) => ({ ...entry, timestamp: 0 }));
    for (const member of honest) {
      log(member, member.inbox.length > 0 ? member.inbox.splice(0, cutSize(random, size)) : relayed);
    }
    const isLate = members.some(({ inbox, chain, agreed }) => inbox?.length > 0 || agreed < chain.length);
    const batch = members.map((member) => {
      const entries = member.chain.slice(member.agreed, member.agreed + cutSize(random, size));
      member.agreed += entries.length;
      return { author: member.author, entries };
    });
    batches.push(isLate ? batch : undefined);
    order.push(...rule.apply(batch).released);
    // Two quiet rounds: the second has relayed all that the first could have agreed.
  } while (batches.length < 2 || batches.at(-1) || batches.at(-2));
  return { order, honestLogs: honest.map(({ chain }) => chain), batches: batches.filter(Boolean) };
}
