// A replica that has left hands the commands that it had accepted to the new members, as a client would.
import type { Hex } from '../../sdk/protocol/bytes.js';
import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { type Epoch, placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Instant } from '../context/context.js';
import type { RefusalCode } from '../mempool/admission.js';
import type { BodyStore } from '../mempool/ports.js';
import type { Belongings, Pending } from './carry.js';
import { type EpochMessage, MAX_HANDED_OVER } from './messages.js';
import type { Tenure } from './tenure.js';

const AGAIN_MS = 250;
const PAGE_BYTES = 2 ** 20;
/** Sending such a command again would change nothing. */
const FINAL_REFUSALS: readonly RefusalCode[] = [
  'too-large',
  'proposer-not-allowed',
  'slot-conflict',
  'pruned',
];

export class Handover {
  /** Each with the members that have taken it over. */
  private readonly unsettled = new Map<Hex, { pending: Pending; settledBy: Set<Hex> }>();
  /** Nothing was promised for commands behind a gap, and there may never be room for them, so they are sent once. */
  private readonly heldBack: Pending[];
  private lastPage: Pending[] = [];
  dueAtMs = 0;
  /** The gateway's commands whose slots it must see decided, since it may have to send their requests again. */
  awaited = 0;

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
    return this.unsettled.size + this.heldBack.length + this.awaited;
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
    const page: Pending[] = [];
    let bytes = 0;
    const waiting = isLast ? this.heldBack : Array.from(this.unsettled.values(), ({ pending }) => pending);
    for (const pending of waiting) {
      if (bytes >= PAGE_BYTES || page.length === MAX_HANDED_OVER) break;
      page.push(pending);
      bytes += pending.size;
    }
    if (isLast) this.heldBack.splice(0, page.length);
    this.lastPage = isLast ? [] : page;
    return { kind: 'handover', bodies: page.map(({ bodyId }) => this.bodies.read(bodyId)) };
  }

  /** `member` is a peer's key. One of any f+1 members of `epoch` is honest, and now owes what this replica owed. */
  settled(member: Hex, epoch: Epoch, digests: readonly Hex[]): void {
    if (placeOf(epoch, member) < 0) return;
    for (const digest of digests) {
      const settledBy = this.unsettled.get(digest)?.settledBy.add(member);
      const count = epoch.replicas.filter(({ key }) => settledBy?.has(key)).length;
      if (count > faultsTolerated(epoch.replicas.length)) this.unsettled.delete(digest);
    }
    if (this.lastPage.length === 0 || this.lastPage.some(({ digest }) => this.unsettled.has(digest))) return;
    this.lastPage = [];
    this.dueAtMs = 0;
  }
}

/** The other side. Returns the digests of the commands that their leaver need not send here again. */
export function takeOver({ epoch, core }: Tenure, leaver: number, bodies: Uint8Array[], now: Instant): Hex[] {
  const origin = { connection: `peer/${leaver}`, sentToAll: true, isHandedOver: true };
  const digests: Hex[] = [];
  for (const body of bodies) {
    const command = decodeCommand(epoch.id, body);
    const admission = core.submit(command, origin, now);
    if (admission.status !== 'refused' || FINAL_REFUSALS.includes(admission.code))
      digests.push(command.digest);
    // So a page of forgeries costs one check.
    else if (admission.code === 'bad-signature') break;
  }
  return digests;
}
