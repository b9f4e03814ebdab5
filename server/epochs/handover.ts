// A replica that has left hands the commands that it had accepted to the new members, as a client would.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import type { BodyStore } from '../mempool/ports.js';
import type { Belongings, Pending } from './carry.js';
import { type EpochMessage, MAX_HANDED_OVER } from './messages.js';

const AGAIN_MS = 250;
const PAGE_BYTES = 2 ** 20;

export class Handover {
  /** Each with the members that say its slot is taken. */
  private readonly unsettled = new Map<Hex, { pending: Pending; settledBy: Set<Hex> }>();
  /** Commands behind a gap may never be taken, so they are sent only once. */
  private readonly heldBack: Pending[];
  dueAtMs = 0;

  constructor(
    private readonly bodies: BodyStore,
    { placed, heldBack, dropped }: Belongings,
  ) {
    const gaps = new Map<Hex, number>();
    for (const { proposer, sequence } of dropped)
      gaps.set(proposer, Math.min(sequence, gaps.get(proposer) ?? sequence));
    this.heldBack = [...heldBack];
    for (const pending of placed) {
      if (pending.sequence > (gaps.get(pending.proposer) ?? pending.sequence)) this.heldBack.push(pending);
      else this.unsettled.set(pending.digest, { pending, settledBy: new Set() });
    }
  }

  get left(): number {
    return this.unsettled.size + this.heldBack.length;
  }

  /** Takes a command that was made after the cut. It may close a gap, so its proposer's others now count too. */
  adopt(adopted: Pending): void {
    for (const pending of this.heldBack.splice(0)) {
      if (pending.proposer !== adopted.proposer) this.heldBack.push(pending);
      else this.unsettled.set(pending.digest, { pending, settledBy: new Set() });
    }
    this.unsettled.set(adopted.digest, { pending: adopted, settledBy: new Set() });
  }

  /** What to send to every member now, if anything. */
  next(nowMs: number): EpochMessage | undefined {
    if (this.left === 0 || nowMs < this.dueAtMs) return undefined;
    this.dueAtMs = nowMs + AGAIN_MS;
    const isLast = this.unsettled.size === 0;
    const waiting = isLast ? this.heldBack : [...this.unsettled.values()].map(({ pending }) => pending);
    const bodies: Uint8Array[] = [];
    let bytes = 0;
    for (const { bodyId, size } of waiting.slice(0, MAX_HANDED_OVER)) {
      if (bytes >= PAGE_BYTES) break;
      bodies.push(this.bodies.read(bodyId));
      bytes += size;
    }
    if (isLast) this.heldBack.splice(0, bodies.length);
    return { kind: 'handover', bodies };
  }

  /** `member` is the key of a member of `epoch`. One of any f+1 of them is honest. */
  settled(member: Hex, epoch: Epoch, digests: readonly Hex[]): void {
    for (const digest of digests) {
      const settledBy = this.unsettled.get(digest)?.settledBy.add(member);
      const count = epoch.replicas.filter(({ key }) => settledBy?.has(key)).length;
      if (count > faultsTolerated(epoch.replicas.length)) this.unsettled.delete(digest);
    }
  }
}
