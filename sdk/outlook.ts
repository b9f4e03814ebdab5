// What a client knows of epochs: the verified links, and the approved plans that may follow the newest.
import type { Hex } from './protocol/bytes.js';
import type { Terms } from './protocol/cluster.js';
import { exceedsItems, parseMessage } from './protocol/documents.js';
import type { Epochs } from './protocol/epochs/epochs.js';
import { linkSchema } from './protocol/epochs/link.js';
import type { Plan } from './protocol/epochs/plan.js';
import { approvedPlan, decodeSwitch } from './protocol/epochs/switch.js';
import { FormatError } from './protocol/errors.js';
import type { FrameOf } from './protocol/frames.js';
import { verifyNow } from './signatures.js';

/** Twice what a replica keeps. */
const MAX_PLANS = 32;
const MAX_LINK_ITEMS = 2000;
/** A deadline is in agreed time, from which this machine's clock may differ. */
const CLOCK_MARGIN_MS = 3_600_000;

const isOver = ({ deadline }: Plan): boolean => deadline / 1000 + CLOCK_MARGIN_MS < Date.now();

export class Outlook {
  private readonly plans = new Map<Hex, Plan>();
  /** They stay in `plans`, so that a replica cannot have one checked again and again. */
  private readonly expired = new WeakSet<Plan>();

  constructor(readonly epochs: Epochs) {}

  get planned(): Terms[] {
    return [...this.plans.values()].flatMap((plan) => (this.expired.has(plan) ? [] : [plan.terms]));
  }

  /** True if it was news. Throws a FormatError or a VerificationError if it does not hold. */
  learn(frame: FrameOf<'link' | 'plan'>): boolean {
    const { newest } = this.epochs;
    if (frame.kind === 'link') {
      if (frame.epoch <= newest.epoch) return false;
      if (exceedsItems(frame.json, MAX_LINK_ITEMS)) throw new FormatError('it has too many items');
      this.epochs.extend(parseMessage(linkSchema, frame.json, 'link'));
      return true;
    }
    const change = decodeSwitch(frame.request);
    if (change.previous !== newest.epochId || this.plans.has(change.epochId) || this.plans.size >= MAX_PLANS)
      return false;
    const plan = approvedPlan(change, newest, verifyNow);
    this.plans.set(change.epochId, plan);
    return true;
  }

  /** Forgets the plans that can no longer take effect. True if there were any. */
  prune(): boolean {
    const { length } = this.planned;
    for (const [id, plan] of this.plans) {
      if (isOver(plan)) this.expired.add(plan);
      const isInTheWay = this.expired.has(plan) && this.plans.size >= MAX_PLANS;
      if (isInTheWay || plan.previous !== this.epochs.newest.epochId) this.plans.delete(id);
    }
    return this.planned.length < length;
  }

  /**
   * The newest epoch's address comes first, then the plans'. A file may have been edited to reach a member by another
   * way, so its first address stays in use too, unless that would give up TLS.
   */
  addressesOf(key: Hex): string[] {
    const inAny = (all: readonly Terms[]): string[] =>
      all.flatMap(({ replicas }) => replicas.find((member) => member.key === key)?.api ?? []);
    const named = inAny([this.epochs.newest, ...this.planned]);
    const isSecure = (api = ''): boolean => /^https/i.test(api);
    const first = inAny(this.epochs.all)
      .slice(0, 1)
      .filter((api) => isSecure(api) || !isSecure(named[0]));
    return [...new Set([...named, ...first])];
  }
}
