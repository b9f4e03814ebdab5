// What one connection of version 2 has yet to hear about epochs: links in their order, then approved plans.
import { type Hex, utf8 } from '../../../sdk/protocol/bytes.js';
import type { Epochs } from '../../../sdk/protocol/epochs/epochs.js';
import type { Link } from '../../../sdk/protocol/epochs/link.js';
import { encodeReplicaFrame, type FrameOf } from '../../../sdk/protocol/frames.js';
import type { Proposal } from '../../epochs/plans.js';
import type { ReplicaService } from '../../service/service.js';

/** Every connection gets the same frame for a change, so each is made once. */
const frames = new WeakMap<Link | Proposal, Uint8Array>();

function frameOf(subject: Link | Proposal): Uint8Array {
  const frame =
    frames.get(subject) ??
    encodeReplicaFrame(
      'receipt' in subject
        ? { kind: 'link', epoch: subject.epoch, json: utf8(JSON.stringify(subject)) }
        : { kind: 'plan', request: subject.request },
    );
  frames.set(subject, frame);
  return frame;
}

/**
 * What to tell a client that no link can bring to today's members. It proves nothing, and names no id, so that nobody
 * takes a pin from it. Without `since`, the client knows only the first file.
 */
export function restartNotice(epochs: Epochs, since?: FrameOf<'since'>): string | undefined {
  const restart = epochs.lastRestart?.epoch;
  if (restart === undefined) return undefined;
  const isKnown = !since || (epochs.get(since.epoch)?.epochId ?? since.epochId) === since.epochId;
  // An epoch of another id is another cluster's, unless the restart may have abandoned it.
  const isBefore = (since?.epoch ?? 0) < restart;
  if (isKnown !== isBefore) return undefined;
  return 'it says the cluster was restarted after a disaster; get the new cluster file and its epochId from the operators';
}

export class News {
  private epoch: number;
  private plans: Hex[] = [];

  constructor(
    private readonly service: ReplicaService,
    { epoch, epochId }: FrameOf<'since'>,
  ) {
    // Links would not hold for a client of another cluster, and would hide from it what the welcome says.
    const isForeign = (service.epochs.get(epoch)?.epochId ?? epochId) !== epochId;
    this.epoch = isForeign ? Number.POSITIVE_INFINITY : epoch;
  }

  /** The next frame, which then counts as told. */
  take(): Uint8Array | undefined {
    const link = this.service.epochs.linkTo(this.epoch + 1);
    if (link) {
      this.epoch++;
      return frameOf(link);
    }
    const waiting = this.service.core.plans.all.filter(({ follows }) => follows.epoch === this.epoch);
    const untold = waiting.find(({ epochId }) => !this.plans.includes(epochId));
    if (!untold) return undefined;
    this.plans = waiting
      .filter((proposal) => proposal === untold || this.plans.includes(proposal.epochId))
      .map(({ epochId }) => epochId);
    return frameOf(untold);
  }
}
