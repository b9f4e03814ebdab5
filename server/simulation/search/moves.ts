// The plans that a search starts from, and the random changes that it tries on them.
import type { Hex } from '../../../sdk/protocol/bytes.js';
import type { Random } from '../random.js';
import type { Choice, Plan } from './plan.js';

const HOUR_US = 3_600_000_000;
const MAX_DELAY = 4;
/** Stamps within this of the honest one can fall between the other honest stamps. */
const NEAR_US = 100_000;

type Change = (choice: Choice) => Choice;

const shifted = (choice: Choice, byUs: number): Choice => ({
  ...choice,
  entry: { ...choice.entry, timestamp: choice.honestUs + byUs },
});
const early: Change = (choice) => shifted(choice, -HOUR_US);
const late: Change = (choice) => shifted(choice, HOUR_US);
const mirrored: Change = (choice) => ({ ...choice, place: -choice.place });

/**
 * In order or in reverse, at once or a batch late, and with the stamps early or late. The attacker's own
 * commands always go at once, first and early.
 */
export function openings(honest: Plan, own: ReadonlySet<Hex>): Plan[] {
  const favoured: Change = (choice) =>
    own.has(choice.entry.digest) ? early({ ...choice, delay: 0, place: -honest.length }) : choice;
  return [honest, honest.map(mirrored)]
    .flatMap((plan) => [plan, plan.map((choice) => ({ ...choice, delay: 1 }))])
    .flatMap((plan) => [plan.map(early), plan.map(late)])
    .map((plan) => plan.map(favoured));
}

function anyChange(size: number, random: Random): Change {
  const delay = random.below(2) * random.below(MAX_DELAY + 1);
  const place = (2 * random.next() - 1) * size;
  const byUs = Math.round((2 * random.next() - 1) * random.next() * NEAR_US);
  const stamp = random.pick([early, early, late, late, (choice: Choice) => shifted(choice, byUs)]);
  const move: Change = (choice) => ({ ...choice, place });
  const hold: Change = (choice) => ({ ...choice, delay });
  return random.pick<Change>([
    stamp,
    stamp,
    move,
    hold,
    (choice) => move(stamp(choice)),
    (choice) => hold(stamp(choice)),
  ]);
}

/** Changes one command, a stretch of them, or one proposer's within a stretch. */
export function varied(plan: Plan, random: Random): Plan {
  const centre = random.below(plan.length);
  const { proposer } = (plan[centre] as Choice).entry;
  const scope = random.pick(['command', 'command', 'stretch', 'proposer']);
  // Every scale is as likely as another, so a long run gets broad changes too.
  const reach =
    scope === 'command'
      ? 0
      : plan.length ** (scope === 'stretch' ? random.next() ** 2 : Math.sqrt(random.next()));
  const change = anyChange(plan.length, random);
  return plan.map((choice, i) =>
    Math.abs(i - centre) <= reach && (scope !== 'proposer' || choice.entry.proposer === proposer)
      ? change(choice)
      : choice,
  );
}
