// What a replica that is not a member tells its clients, and the terms that commands meet next.
import type { Limits } from '../../../sdk/protocol/cluster.js';
import type { Epoch } from '../../../sdk/protocol/epochs/epoch.js';
import type { ReplicaService } from '../../service/service.js';
import { Problem } from '../http/problems.js';

export const ROLES = ['member', 'learner', 'leaving'] as const;

export function roleOf({ core, self }: ReplicaService): (typeof ROLES)[number] {
  if (core.handover) return 'leaving';
  return self < 0 ? 'learner' : 'member';
}

/** The API addresses of the newest members that this replica knows of, but for its own. */
export const membersOf = ({ epochs, key }: ReplicaService): string[] =>
  epochs.newest.replicas.flatMap((member) => (member.key === key.publicKey ? [] : member.api));

/** A leaver stays in the epoch that has ended, and what it hands over meets the terms of the next. */
export const termsAhead = ({ core, cluster, epochs }: ReplicaService): Epoch =>
  (core.handover && epochs.get(cluster.epoch + 1)) || cluster;

/** Its peers pruned the end of this leaver's epoch before it had executed that, so any slot may be used. */
export const hasMissedCut = ({ core }: ReplicaService): boolean =>
  core.handover !== undefined && !core.status().isCut;

/** Set while its state is about to be replaced, and so must answer nothing. */
export function whyRebuilding({ core }: ReplicaService): Problem | undefined {
  if (core.snapshots.status().joining)
    return new Problem('recovering', 'this replica is getting a snapshot from its peers');
  if (!core.status().recovering) return undefined;
  return new Problem('recovering', 'this replica is getting its history back from its peers');
}

/** A repeat of what an earlier epoch took must be read, or its refusal would deny that it was ordered. */
export const widest = ({ epochs }: ReplicaService, sizeOf: (limits: Limits) => number): number =>
  epochs.all.reduce((most, { limits }) => Math.max(most, sizeOf(limits)), 0);

function learnerDetail({ core, cluster, epochs, key }: ReplicaService): string {
  if (core.lacks) return `cannot enter epoch ${cluster.epoch + 1}: ${core.lacks}`;
  const isSeated = ({ replicas }: Pick<Epoch, 'replicas'>): boolean =>
    replicas.some((member) => member.key === key.publicKey);
  if (isSeated(epochs.newest))
    return `is catching up: it is in epoch ${cluster.epoch}, and the cluster in ${epochs.newest.epoch}`;
  const proposal = core.plans.all.find(({ plan }) => isSeated(plan.terms));
  if (!proposal) return 'knows no approved plan that gives it a seat';
  return proposal.waitsFor ? `is not ready for its plan: ${proposal.waitsFor}` : 'waits for the switch';
}

/** Why this replica orders nothing, unless it is a member. */
export function whyNoMember(service: ReplicaService): Problem | undefined {
  const role = roleOf(service);
  if (role === 'member') return undefined;
  const members = membersOf(service);
  if (role === 'learner')
    return new Problem('learner', `this replica is not a member yet, and ${learnerDetail(service)}`, members);
  const detail = `this replica has left the cluster, which is in epoch ${service.epochs.newest.epoch}; use ${members[0]} or another member`;
  return new Problem('retired', detail, members);
}
