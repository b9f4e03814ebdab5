// Holds each link against the derived order: where its epoch ends, and what each switch there came to.
import { equalBytes } from '../../sdk/protocol/bytes.js';
import { buildCommand } from '../../sdk/protocol/command.js';
import { chainHash } from '../../sdk/protocol/commitment.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { resultsOfSwitch } from '../../sdk/protocol/epochs/switch.js';
import { decodeResults } from '../../sdk/protocol/results.js';
import { type SignedSwitch, Switches } from '../context/switches.js';
import { ifReadable } from '../storage/integrity.js';
import type { Failure } from './report.js';
import type { ServedCommitment } from './sources.js';

/** A `failure` counts only once f+1 signatures vouch for the commitment. */
export interface SwitchFinding {
  outcome?: 'applied' | 'refused';
  failure?: Failure;
}

export interface Ending {
  next: Epoch;
  /** Set if the link does not fit the batch. */
  failure?: Failure;
}

const falseLink = ({ epoch, restart }: Epoch, why: string): Failure => ({
  verdict: 'broken',
  reason: `the ${restart ? 'restart' : 'link'} to epoch ${epoch} is signed, but ${why}`,
});

const misjudged = (position: number, what: string): SwitchFinding => ({
  failure: { verdict: 'misjudged', reason: `f+1 replicas signed ${what}`, position },
});

/**
 * Whether the order-batch that took the order from position `before` to `last` ends the epoch. The link says where
 * that is, and `SwitchCheck` then shows that the first switch to hold is the link's. A restart has no switch.
 */
export function endingOf(epochs: Epochs, epoch: Epoch, before: number, last: number): Ending | undefined {
  const next = epochs.get(epoch.epoch + 1);
  if (!next || last < next.after) return undefined;
  const position = epochs.linkTo(next.epoch)?.receipt.position;
  if (last === next.after && (position === undefined || position > before)) return { next };
  const claim = `it has ${position ? `its switch at position ${position} and ` : ''}its cut after position ${next.after}`;
  return {
    next,
    failure: falseLink(next, `${claim}, and the order-batch there gives ${before + 1} to ${last}`),
  };
}

export class SwitchCheck {
  private current: { epoch: Epoch; switches: Switches } | undefined;

  constructor(private readonly epochs: Epochs) {}

  /** Takes positions in rising order, and none after a failure. */
  judge(served: ServedCommitment): SwitchFinding {
    const { position, timestamp, results } = served;
    const epoch = this.epochs.at(position);
    const next = this.epochs.get(epoch.epoch + 1);
    const receipt = next && this.epochs.linkTo(next.epoch)?.receipt;
    if (next && receipt?.position === position && chainHash(receipt.previous, receipt) !== served.chain)
      return { failure: falseLink(next, `its switch is not what the history has at position ${position}`) };
    // A restart's position may lie several epochs back, if those have no positions.
    const restarted =
      next?.after === position &&
      this.epochs.all.find(
        ({ restart, after }) => restart && after === position && restart.chain !== served.chain,
      );
    if (restarted)
      return { failure: falseLink(restarted, `it names another chain value than position ${position} has`) };
    const change = this.switchIn(epoch, served);
    if (!change) return {};

    const isRival = !change.isCurrent || (receipt !== undefined && position > receipt.position);
    if (isRival || timestamp > change.plan.deadline) {
      if (ifReadable(() => decodeResults(results, 1))?.[0]?.refused) return { outcome: 'refused' };
      return misjudged(
        position,
        `a switch that was not refused, though ${isRival ? 'another came first' : 'its plan had expired'}`,
      );
    }
    if (!equalBytes(results, resultsOfSwitch(change.epochId)))
      return misjudged(position, "another result than the new epoch's id for a switch that holds");
    if (receipt?.position === position) return { outcome: 'applied' };
    const ends = `the switch at position ${position} ends epoch ${epoch.epoch}`;
    if (next) return { failure: falseLink(next, `${ends} first`) };
    return { failure: { verdict: 'incomplete', reason: `${ends}, and no replica served its link` } };
  }

  private switchIn(epoch: Epoch, served: ServedCommitment): SignedSwitch | undefined {
    if (this.current?.epoch !== epoch) this.current = { epoch, switches: new Switches(epoch) };
    return this.current.switches.in(
      served.proposer,
      () => buildCommand(epoch.id, served, served.requests).body,
    );
  }
}
