// This replica's part in a change: it says when it is ready, and as a member it sends the switch.

import { faultsTolerated } from '../../sdk/protocol/cluster.js';
import { readyStatement } from '../../sdk/protocol/epochs/plan.js';
import type { Instant } from '../context/context.js';
import { signCommand } from '../crypto/ed25519.js';
import type { CoreStatus } from '../replica/core.js';
import { type Equipment, seatIn } from './equipment.js';
import type { Gossip } from './gossip.js';
import type { Proposal } from './plans.js';
import type { Tenure } from './tenure.js';

/** A learner fetches what members are sent, so under load it is always somewhat behind. */
const CAUGHT_UP_HEIGHTS = 64;
const FRESH_REPORT_MS = 5000;
/** Members send the switch in turn, so that as a rule only one is ordered. */
const TURN_MS = 300;

export class Readiness {
  private caughtUpAtMs: number | undefined;
  private tooOld: string | undefined;

  constructor(
    private readonly equipment: Equipment,
    private readonly gossip: Pick<Gossip, 'knowsEpochs'>,
    private readonly listenMs: number,
  ) {}

  /** Call from time to time, with `isNewest` false while an older epoch is being executed. */
  observe(tenure: Tenure, isNewest: boolean, { elapsedMs }: Instant): void {
    const status = tenure.core.status();
    const { replicas, numbers } = tenure.epoch;
    // More than f of them would run the switch as a request, and give that result a receipt.
    const old = status.peers.filter(({ replica }) => !this.gossip.knowsEpochs(replicas[replica]?.key ?? ''));
    const names = old
      .map(({ replica }) => numbers[replica] as number)
      .sort((a, b) => a - b)
      .join(', ');
    this.tooOld =
      old.length > faultsTolerated(replicas.length)
        ? `replicas ${names} run version 0.1.0, which knows no epochs`
        : undefined;
    const isLevel = isNewest && isCaughtUp(status, tenure.epoch.replicas.length, elapsedMs);
    this.caughtUpAtMs = isLevel ? (this.caughtUpAtMs ?? elapsedMs) : undefined;
  }

  /** Signs that this replica is ready, if it now is. True if it did. */
  sign(proposal: Proposal, { elapsedMs }: Instant): boolean {
    const { terms } = proposal.plan;
    const seat = seatIn(terms, this.equipment);
    proposal.knownAtMs ??= elapsedMs;
    if (seat.self < 0 || proposal.ownReadies.length > 0) return false;
    // Clients send to a newcomer only once they have heard of its plan.
    const isNewcomer = seatIn(proposal.follows, this.equipment).self < 0;
    const sinceMs = Math.max(this.caughtUpAtMs ?? elapsedMs, isNewcomer ? proposal.knownAtMs : 0);
    proposal.waitsFor =
      this.tooOld ??
      this.equipment.lacks(terms, seat) ??
      (this.caughtUpAtMs === undefined ? 'it has not caught up' : undefined) ??
      (elapsedMs < sinceMs + this.listenMs
        ? `it has not yet taken commands for ${this.listenMs / 1000} s`
        : undefined);
    if (proposal.waitsFor) return false;
    const ready = { place: seat.self, signature: seat.key.sign(readyStatement(proposal.epochId)) };
    proposal.ownReadies.push(ready);
    return proposal.addReady(ready);
  }

  /** Returns when to try again. */
  submit(proposal: Proposal, { epoch, seat, core }: Tenure, now: Instant): number {
    const isDue = proposal.isApplied && !proposal.isSubmitted && proposal.follows === epoch;
    if (!isDue || seat.self < 0 || !proposal.areEnoughReady || this.tooOld) return Number.POSITIVE_INFINITY;
    proposal.switchAtMs ??= now.elapsedMs + seat.self * TURN_MS;
    if (now.elapsedMs < proposal.switchAtMs) return proposal.switchAtMs;
    const sequence = core.proposer(seat.key.publicKey).nextSequence;
    if (proposal.command?.sequence !== sequence)
      proposal.command = signCommand(epoch.id, seat.key, sequence, [proposal.switch]);
    // After a refusal it is tried in every turn.
    proposal.isSubmitted =
      core.submit(proposal.command, { sentToAll: true, forward: true, isUrgent: true }, now).status !==
      'refused';
    return proposal.isSubmitted ? now.elapsedMs : Number.POSITIVE_INFINITY;
  }
}

/** Of f+1 peers that are not far ahead, one is honest. */
function isCaughtUp(
  { recovering, peers, executedHeight }: CoreStatus,
  replicas: number,
  nowMs: number,
): boolean {
  const level = peers.filter(
    (peer) =>
      peer.heardAtMs > nowMs - FRESH_REPORT_MS && peer.decidedHeight <= executedHeight + CAUGHT_UP_HEIGHTS,
  );
  return !recovering && level.length > faultsTolerated(replicas);
}
