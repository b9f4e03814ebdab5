// The rule's step in words.
import { type Cluster, faultsTolerated, sealingOf } from '../../sdk/protocol/cluster.js';
import type { Verdict } from '../../sdk/protocol/sealing/record.js';
import type { PickState, PositionExplanation } from './schema.js';

type Facts = Pick<
  PositionExplanation,
  'digest' | 'pick' | 'pruned' | 'sealed' | 'switch' | 'epoch' | 'pickedInEpoch' | 'replicas' | 'strategy'
>;

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

function listed(items: readonly number[]): string {
  return items.length > 1 ? `${items.slice(0, -1).join(', ')} and ${items.at(-1)}` : items.join('');
}

function stepInWords({ digest, replicas, strategy }: Facts, { step, fronts, forced }: PickState): string {
  const enough = faultsTolerated(replicas.length) + 1;
  const leading = fronts.flatMap((front, place) =>
    front?.digest === digest ? (replicas[place] as number) : [],
  );
  const blockers = counted(forced?.blockerCount ?? 0, 'other command');
  const stuck = `No command led ${enough} queues, and each had another that may have come first.`;
  const unproven = 'Forced means not proven fair; it does not mean unfair.';
  switch (step) {
    case 'agreed-front':
      return `It was at the front of the queues of replicas ${listed(leading)}. Any ${enough} replicas include an honest one, so it jumped no command that all honest replicas received first.`;
    case 'unblocked':
      return `No command led ${enough} queues. It was the earliest that nothing blocked: for each other open command, at least ${enough} replicas had logged this one first, and one of those is honest.`;
    case 'overlapping-front':
      return `${stuck} It led the queue of replica ${listed(leading)}, and the stamps could not show that any of the ${blockers} that blocked it came first. ${unproven}`;
    case 'anchor-blocker':
      return `It blocked the anchor, the command with the earliest trusted timestamp, and this strategy picks an anchor together with its blockers. ${unproven}`;
    case 'anchor':
      if (strategy === 'timestamp')
        return 'It had the earliest trusted timestamp, and this strategy asks nothing else.';
      if (strategy === 'anchor-high')
        return `${stuck} It was the anchor: no ready command had a lower high, the time by which the stamps show that it had arrived. It was blocked by ${blockers}, and the stamps could not show that any of those came first. ${unproven}`;
      return `${strategy === 'anchor' ? stuck : `No command led ${enough} queues.`} It was the anchor: it had the earliest trusted timestamp, and was blocked by ${blockers}. ${unproven}`;
  }
}

const TOO_LARGE =
  "Too many commands were open to rebuild the rule's state here. `phalanx audit` checks every pick.";
const PRUNED =
  "It was picked before this replica's history begins, and then waited for an earlier command of its proposer. The logs that placed it, and the commands that it was weighed against, are pruned.";

const VERDICTS_IN_WORDS: Record<Verdict['verdict'], string> = {
  open: 'It was sealed, and the replicas opened it only once this position was final.',
  void: 'It was sealed, and is void: its envelope was badly made, so it took this position and nothing ran.',
  stale: 'It was sealed for another epoch, so it is stale: it took this position and was never opened.',
};

function fateInWords({ sealed, switch: outcome, epoch }: Facts, terms: Cluster): string | false {
  if (outcome === 'applied')
    return `It is the switch to epoch ${epoch + 1}, which began after its order-batch.`;
  if (outcome === 'refused')
    return 'It is a switch that was refused, because another came first or its plan had expired.';
  if (sealed) return VERDICTS_IN_WORDS[sealed.verdict];
  return sealingOf(terms) === 'required' && 'It was not sealed, so each of its requests was refused.';
}

/** `terms` are those of the position's epoch. */
export function reasonFor(facts: Facts, terms: Cluster): string {
  const { pick, epoch, pickedInEpoch } = facts;
  const sentences = [
    pick ? stepInWords(facts, pick) : facts.pruned ? PRUNED : TOO_LARGE,
    pick?.parked && 'It then waited for an earlier command of its proposer, and followed it.',
    pickedInEpoch < epoch &&
      `It was picked in epoch ${pickedInEpoch}, and got its position in epoch ${epoch}.`,
    fateInWords(facts, terms),
  ];
  return sentences.filter(Boolean).join(' ');
}
