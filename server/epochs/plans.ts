// The approved plans that follow the newest epoch, and who is ready for each.
import type { Hex } from '../../sdk/protocol/bytes.js';
import type { Command } from '../../sdk/protocol/command.js';
import { type Epoch, placeOf } from '../../sdk/protocol/epochs/epoch.js';
import type { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { type Plan, readyStatement } from '../../sdk/protocol/epochs/plan.js';
import {
  approvedPlan,
  areEnoughReady,
  decodeSwitch,
  encodeSwitch,
  type MemberSignature,
  type Switch,
} from '../../sdk/protocol/epochs/switch.js';
import { FormatError } from '../../sdk/protocol/errors.js';
import { verifySignature } from '../crypto/ed25519.js';
import { ifReadable } from '../storage/integrity.js';
import type { PlanTable } from '../storage/plans.js';
import { MAX_PLANS, type PlanReport } from './messages.js';

export class Proposal {
  /** By place in the plan. They are sent again every second, so none is stored. */
  readonly readies = new Map<number, Uint8Array>();
  readonly ownReadies: MemberSignature[] = [];
  /** An operator has asked for the switch. */
  isApplied = false;
  /** Why this replica is not ready. */
  waitsFor: string | undefined;
  /** Since when this replica has been taking commands with the plan in hand. */
  knownAtMs: number | undefined;
  switchAtMs: number | undefined;
  /** This replica's switch, signed once however often it is refused. */
  command: Command | undefined;
  isSubmitted = false;

  constructor(
    readonly change: Switch,
    readonly plan: Plan,
    readonly follows: Epoch,
  ) {}

  get epochId(): Hex {
    return this.change.epochId;
  }

  /** As it is stored and sent. */
  get request(): Uint8Array {
    return encodeSwitch({ ...this.change, readies: [] });
  }

  get report(): PlanReport {
    return { epochId: this.epochId, isApplied: this.isApplied, readies: this.ownReadies };
  }

  get areEnoughReady(): boolean {
    return areEnoughReady([...this.readies.keys()], this.plan.terms, this.follows);
  }

  /** False until a newcomer has said that it is ready, if there is one. Until then none relies on replaying to the cut. */
  get isUnderWay(): boolean {
    const newcomers = [...this.plan.terms.replicas.entries()].filter(
      ([, { key }]) => placeOf(this.follows, key) < 0,
    );
    return newcomers.length === 0 || newcomers.some(([place]) => this.readies.has(place));
  }

  /** With the readies so far. */
  get switch(): Uint8Array {
    const readies = [...this.readies].map(([place, signature]) => ({ place, signature }));
    return encodeSwitch({ ...this.change, readies: readies.sort((a, b) => a.place - b.place) });
  }

  /** False if it is forged. */
  addReady({ place, signature }: MemberSignature): boolean {
    if (this.readies.has(place)) return true;
    const key = this.plan.terms.replicas[place]?.key;
    if (key === undefined || !verifySignature(key, readyStatement(this.epochId), signature)) return false;
    this.readies.set(place, new Uint8Array(signature));
    return true;
  }
}

/** A plan may have taken effect elsewhere just before its deadline, and its keys may be the only ones with the link. */
const LAPSED_US = 86_400e6;

export class Plans {
  /** Those that have expired lately, oldest first. Their members may still link. */
  lapsed: Proposal[] = [];
  private readonly proposals = new Map<Hex, Proposal>();
  /** Rises whenever a plan comes or goes. */
  version = 0;

  constructor(
    private readonly epochs: Epochs,
    private readonly table: PlanTable,
  ) {
    for (const { request, isApplied } of table.all()) {
      const proposal = ifReadable(() => this.check(request));
      if (proposal) this.proposals.set(proposal.epochId, Object.assign(proposal, { isApplied }));
      else ifReadable(() => table.delete(decodeSwitch(request).epochId));
    }
  }

  get all(): Proposal[] {
    return [...this.proposals.values()];
  }

  get(epochId: Hex): Proposal | undefined {
    return this.proposals.get(epochId);
  }

  /** Takes a switch without readies. Throws a FormatError that says why it is of no use. */
  add(request: Uint8Array, wallUs: number): Proposal {
    const known = this.proposals.get(decodeSwitch(request).epochId);
    if (known) return known;
    const proposal = this.check(new Uint8Array(request));
    if (proposal.plan.deadline < wallUs) throw new FormatError('the plan has expired');
    if (this.proposals.size >= MAX_PLANS)
      throw new FormatError(`${MAX_PLANS} plans are waiting already; apply one, or let them expire`);
    this.proposals.set(proposal.epochId, proposal);
    this.table.save(proposal.epochId, proposal.request, false);
    this.version++;
    return proposal;
  }

  apply(proposal: Proposal): void {
    if (proposal.isApplied) return;
    proposal.isApplied = true;
    this.table.save(proposal.epochId, proposal.request, true);
  }

  /** Forgets the plans that can no longer take effect, and returns them. */
  prune(wallUs: number): Proposal[] {
    const over = this.all.filter(
      ({ plan, follows }) => follows !== this.epochs.newest || plan.deadline < wallUs,
    );
    for (const { epochId } of over) this.proposals.delete(epochId);
    const ended = [...this.lapsed, ...over];
    this.lapsed = ended
      .filter(({ plan, follows }) => follows === this.epochs.newest && wallUs < plan.deadline + LAPSED_US)
      .slice(-MAX_PLANS);
    for (const proposal of ended) if (!this.lapsed.includes(proposal)) this.table.delete(proposal.epochId);
    if (over.length > 0 || ended.length > this.lapsed.length) this.version++;
    return over;
  }

  private check(request: Uint8Array): Proposal {
    const change = decodeSwitch(request);
    const { newest } = this.epochs;
    return new Proposal(change, approvedPlan(change, newest, verifySignature), newest);
  }
}
