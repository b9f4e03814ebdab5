// Sees the waiting plans through: takes them in, drops those that are over, and gives readiness its turns.
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import type { Instant } from '../context/context.js';
import type { CoreStatus, Notice } from '../replica/core.js';
import type { Gossip } from './gossip.js';
import type { Plans, Proposal } from './plans.js';
import type { Readiness } from './readiness.js';
import type { Tenure } from './tenure.js';

/** While a plan waits, readiness is looked at so often. */
const CHECK_MS = 100;

export class Planner {
  private checkAtMs = 0;

  constructor(
    private readonly epochs: Epochs,
    private readonly plans: Plans,
    private readonly gossip: Gossip,
    private readonly readiness: Readiness,
    private readonly notify: (notice: Notice) => void,
  ) {}

  /** Throws a FormatError that says what is wrong. */
  propose(request: Uint8Array, isApplied: boolean, now: Instant): Proposal {
    const { version } = this.plans;
    const proposal = this.plans.add(request, now.wallUs);
    // A repeat must not make this replica call all its peers.
    if (version !== this.plans.version || (isApplied && !proposal.isApplied)) this.hurry();
    if (isApplied) this.plans.apply(proposal);
    return proposal;
  }

  /** There is news of a plan or a link. */
  hurry(): void {
    this.checkAtMs = 0;
    this.gossip.hurry();
  }

  advance(tenure: Tenure, { isCut }: CoreStatus, now: Instant, wakeAt: (atMs: number) => void): void {
    if (now.elapsedMs >= this.checkAtMs) this.check(tenure, now);
    for (const proposal of this.plans.all) {
      wakeAt(this.checkAtMs);
      if (!isCut) wakeAt(this.readiness.submit(proposal, tenure, now));
    }
  }

  private check(tenure: Tenure, now: Instant): void {
    const { plans, readiness, epochs } = this;
    this.checkAtMs = now.elapsedMs + CHECK_MS;
    for (const { epochId, follows } of plans.prune(now.wallUs)) {
      if (epochs.get(follows.epoch + 1)?.epochId === epochId) continue;
      const reason = follows === epochs.newest ? 'it has expired' : 'another plan took effect';
      this.notify({ level: 'warn', message: `the plan for epoch ${epochId} is dropped: ${reason}` });
    }
    readiness.observe(tenure, tenure.epoch === epochs.newest, now);
    for (const proposal of plans.all) if (readiness.sign(proposal, now)) this.gossip.hurry();
  }
}
